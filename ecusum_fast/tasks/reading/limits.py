"""Limits on input. Each stands well above what real data needs; past it comes a quick refusal."""

FILE_BYTES = 2 * 1024**3  # a text file, or an unpacked workbook
RECORD_CHARACTERS = 32 * 1024**2  # a 32,768-token trace with its scores is about 2 MB
NESTING = 64
ANSWER_CHARACTERS = 1000
GRADING_SECONDS = 5.0
GRADING_BYTES = 4 * 1024**3
