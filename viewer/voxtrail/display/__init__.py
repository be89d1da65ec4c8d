"""What a view shows, as plain data and arrays, shared by the window and by figures."""
