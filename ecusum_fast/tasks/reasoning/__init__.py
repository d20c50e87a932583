"""Where reasoning opens and closes. Control, grading, the report and the server all ask here."""
