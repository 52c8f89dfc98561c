"""The one ending of every call, and what the calls return."""
