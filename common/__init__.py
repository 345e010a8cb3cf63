"""What the three roles share: settings, the wire, schemes, data and models."""
