"""What replaces a plain function of `core` for speed. Each is tested against that function."""
