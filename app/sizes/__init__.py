"""Measuring what users send as it arrives, so that too much is refused before any is parsed.

Parsed, a number takes ten times its bytes, and an empty list thirty times.
"""
