"""What ncsd keeps on disk and in Redis, which every later release must still read.

Nothing here rests on the daemons' protocol or on the model, so those change freely. A class here
may gain a field that has a default. Any other change is a new class with a new format number.
"""
