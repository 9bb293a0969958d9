"""The benchmarks behind the figures in docs/. Run them with tools/benchmark.

A module here is a topic. Each of its functions marked ``@benchmark`` calls ``report`` per figure.
"""
