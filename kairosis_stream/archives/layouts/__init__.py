"""From a table's own columns to the fields of events and questions."""
