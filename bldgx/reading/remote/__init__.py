"""Web maps as scenes: XYZ and TMS templates, WMTS, WMS and local folders of map tiles.

GDAL's drivers for them ignore Retry-After, fetch a tile again for each thread, and print the
address with its key, so the requests are made here.
"""
