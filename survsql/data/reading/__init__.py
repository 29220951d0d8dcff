"""Everything that can be given as a source, and what its columns mean."""
