"""Text and JSON files, as editors and other programs really save them."""
