"""Issues and loads the certificates by which hosts prove their roles."""
