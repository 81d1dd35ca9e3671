"""How values get from the plant to the controllers, between the controllers, and back.

`sensors.py` decides when each output is read, and with what noise. Every reading, and every value that a controller
writes, then passes through the `Network` (`network.py`), which delivers it by its name. A name travels with a fixed
delay, or over a `Link` (`links.py`) that may delay, lose and reorder packets. `receiver.py` is the far end of a link
for written values, and `inputs.py` keeps the history of the inputs.
"""
