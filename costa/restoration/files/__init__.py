"""From files to files: jobs, records and reports."""
