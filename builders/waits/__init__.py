"""Waiting and response times under any rules, from a tagged customer in their chain."""
