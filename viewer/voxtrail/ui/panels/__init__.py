"""The side panels: header, summary and audit trail."""
