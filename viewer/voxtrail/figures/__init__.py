"""Pictures and the HTML report, drawn with no screen and no Qt."""
