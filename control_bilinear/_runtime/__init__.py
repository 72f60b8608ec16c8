"""Threads, pools, memory and progress."""
