"""A device: its data, its optimizer and its radio."""
