"""The one way to measure: a sample, the row that it is folded into, the table of rows, the
schedule of probes, and the identity under which a host's rows hold.
"""
