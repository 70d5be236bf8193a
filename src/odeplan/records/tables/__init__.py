"""Tables as people save them: encodings, workbooks, headers, numbers and times."""
