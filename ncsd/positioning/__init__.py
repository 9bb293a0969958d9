"""What one host knows and decides."""
