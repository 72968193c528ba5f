"""Reading logs from files and frames, and checking them."""
