"""Each module defines ``command``, and imports what it runs inside it, so that help is quick."""
