"""What one host decides: whom it probes, what it believes, and where it stands."""
