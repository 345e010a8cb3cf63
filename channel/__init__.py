"""The air between the server and the devices."""
