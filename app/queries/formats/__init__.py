"""The file formats in which points arrive and values leave."""
