"""The `fadelink` command."""
