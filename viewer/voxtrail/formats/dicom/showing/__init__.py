"""What a file holds for people: its full header, its windows and marks, and its reports."""
