"""Run-time support: threads, executors, cancellation, memory checks and progress bars."""
