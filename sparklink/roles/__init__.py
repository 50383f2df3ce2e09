"""What each field is to its record: a given name, an address, a thing's name, and so on."""
