"""Machines at the toolkit's border: its own, users' files, and how a plan carries one."""
