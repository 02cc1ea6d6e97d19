"""A small town as a register in each format, and ways to edit it and to read it without bldgx."""

import json
import sqlite3
import struct
from contextlib import closing
from pathlib import Path

import geopandas
import numpy as np
import shapely

import bldgx
from tests.support import CRS, ORIGIN, write_polygons, write_raster


def house(number, deeper=0):
    x, y = ORIGIN[0] + 10 + 25 * (number % 4), ORIGIN[1] - 30 - 30 * (number // 4)
    return shapely.box(x, y, x + 12, y + 9 + deeper)


HOUSES = list(map(house, range(8)))
NEW = house(8)
# The first house has grown, the last is gone, and one is new.
NOW = [house(0, deeper=7), *HOUSES[1:-1], NEW]


def placed(shapes):
    return geopandas.GeoSeries(list(shapes), crs=CRS)


def updated(register, now=NOW, output=None, **options):
    bldgx.compare(placed(now), register, "changes.gpkg", align="none", overwrite=True, **options)
    return bldgx.update(register, "changes.gpkg", output or f"out{Path(register).suffix}", accept=0)


def across(shape):
    west, south, _, north = shape.bounds
    return shapely.LineString([(west + 4, south - 1), (west + 4, north + 1)])


def corrected(buildings, *marks, output=None, **options):
    """Marks other than add need no more of the imagery than its place."""
    pixels = np.random.default_rng(0).integers(60, 200, (3, 400, 400), "uint8")
    actions, shapes = zip(*marks, strict=True)
    return bldgx.correct(
        buildings,
        output or f"out{Path(buildings).suffix}",
        image=write_raster("scene.tif", pixels),
        marks=geopandas.GeoDataFrame({"action": actions}, geometry=list(shapes), crs=CRS),
        model="fast",
        **options,
    )


def heights(name="ndsm.tif", metres=6, columns=400):
    above = np.zeros((400, columns), "float32")
    above[40:105] = above[165:205] = metres
    return bldgx.Reading(ndsm=write_raster(name, above))


def sql(path, query, *values):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(query, values).fetchall()


def blob(wkb):
    return b"GP\0\1" + struct.pack("<i", 32633) + wkb


def database(columns="", script="", shapes=HOUSES, rows=None, name="register.gpkg"):
    """A GeoPackage whose table pand has exactly these columns, with a spatial index."""
    write_polygons(name, HOUSES, layer="pand")
    wkb = [
        shape if isinstance(shape, bytes) else shapely.to_wkb(shape, flavor="iso")
        for shape in shapes
    ]
    with closing(sqlite3.connect(name)) as file, file:
        triggers = file.execute("SELECT sql FROM sqlite_master WHERE type = 'trigger'").fetchall()
        file.executescript(
            "DROP TABLE pand; DELETE FROM rtree_pand_geom; CREATE TABLE pand "
            f"(fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, "
            f"geom POLYGON {columns and ','} {columns})"
        )
        for number, values in enumerate(rows or [()] * len(wkb)):
            marks = ", ?" * len(values)
            names = [row[1] for row in file.execute("PRAGMA table_info(pand)")][: 2 + len(values)]
            file.execute(
                f"INSERT INTO pand ({', '.join(map(json.dumps, names))}) VALUES (NULL, ?{marks})",
                [blob(wkb[number]), *values],
            )
            west, south, east, north = HOUSES[number % len(HOUSES)].bounds
            file.execute(
                "INSERT INTO rtree_pand_geom VALUES (?, ?, ?, ?, ?)",
                [number + 1, west, east, south, north],
            )
        file.executescript(";".join(trigger for (trigger,) in triggers if ' ON "pand"' in trigger))
        file.executescript(script)
    return name


def collection(rows, name="register.geojson", shapes=HOUSES, members=None, **layout):
    """``rows`` hold each feature's members other than its geometry."""
    features = [
        {"type": "Feature", **row, "geometry": shape.__geo_interface__}
        for row, shape in zip(rows, shapes, strict=True)
    ]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}
    whole = {"type": "FeatureCollection", "crs": crs, "features": features, **(members or {})}
    Path(name).write_text(json.dumps(whole, **layout), encoding="utf-8")
    return name


def features(path):
    return json.loads(Path(path).read_bytes())["features"]


def records(path):
    """The bytes of each shape of a Shapefile, and of its record."""
    shapes, index, table = (
        Path(path).with_suffix(end).read_bytes() for end in (".shp", ".shx", ".dbf")
    )
    count, start, width = struct.unpack_from("<IHH", table, 4)
    return [
        (shapes[2 * place + 8 : 2 * (place + size) + 8], table[start + n * width :][:width])
        for n in range(count)
        for place, size in [struct.unpack_from(">2i", index, 100 + 8 * n)]
    ]
