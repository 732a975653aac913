"""Truth matching: which segments made each hit."""
