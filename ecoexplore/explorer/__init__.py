"""The live explorer. Only `server.py` and the folder `page` import Bokeh, which is optional."""
