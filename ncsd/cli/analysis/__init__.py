"""What ``traffic``, ``locate`` and ``regress`` need beyond their solvers: inputs and plots."""
