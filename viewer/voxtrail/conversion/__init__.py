"""Planning a conversion from headers, and writing it safely."""
