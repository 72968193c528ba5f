"""Reading a whole log back: the audit and the export."""
