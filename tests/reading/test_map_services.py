"""The capabilities of WMTS and WMS servers, as servers really write them."""

import re

import pytest

import bldgx
from tests.reading import scripted_server
from tests.reading.map_server import HALF, KEY
from tests.reading.scripted_server import AREA, LEFT, ONE_TILE, TOP

serve = scripted_server.serve
TOP_SCALE = 2 * HALF / 256 / 0.00028
REST = (
    '<ResourceURL resourceType="tile" template="SELF/t/{}{{TileMatrix}}/{{TileCol}}/{{TileRow}}"/>'
)
YEARS = (
    "<Dimension><Identifier>Time</Identifier><Default>2023-05-01</Default>"
    "<Value>2023-05-01</Value><Value>2011-06-01</Value></Dimension>"
)
LINK = 'xmlns:x="http://www.w3.org/1999/xlink" x:href'


def matrix_set(name="web", crs="EPSG:3857", corner=f"{-HALF} {HALF}", error=1, zooms=(18, 19)):
    matrices = "".join(
        f"<TileMatrix><Identifier>{zoom}</Identifier><TopLeftCorner>{corner}</TopLeftCorner>"
        f"<ScaleDenominator>{TOP_SCALE * error / 2**zoom}</ScaleDenominator>"
        f"<TileWidth>256</TileWidth><MatrixWidth>{2**zoom}</MatrixWidth></TileMatrix>"
        for zoom in zooms
    )
    return (
        f"<TileMatrixSet><Identifier>{name}</Identifier><SupportedCRS>{crs}</SupportedCRS>"
        f"{matrices}</TileMatrixSet>"
    )


def wmts(inside=REST.format(""), sets=matrix_set(), limits="", tiles_at=None):  # noqa: B008
    links = "".join(
        f"<TileMatrixSetLink><TileMatrixSet>{name}</TileMatrixSet>{limits}</TileMatrixSetLink>"
        for name in re.findall("<TileMatrixSet><Identifier>([^<]*)", sets)
    )
    operations = (
        f'<OperationsMetadata><Operation name="GetTile"><DCP><HTTP><Get {LINK}="{tiles_at}"/>'
        "</HTTP></DCP></Operation></OperationsMetadata>"
    )
    return (
        f"<Capabilities>{operations if tiles_at else ''}<Contents><Layer>"
        f"<Identifier>aerial</Identifier>{links}{inside}</Layer>{sets}</Contents></Capabilities>"
    )


def wms(layers, version="1.3.0", maps_at=None, service=""):
    link = f'<DCPType><HTTP><Get><OnlineResource {LINK}="{maps_at}"/></Get></HTTP></DCPType>'
    return (
        f'<WMS_Capabilities version="{version}"><Service>{service}</Service><Capability><Request>'
        f"<GetMap>{link if maps_at else ''}</GetMap></Request>{layers}</Capability>"
        "</WMS_Capabilities>"
    )


def layer(inside="<CRS>EPSG:3857</CRS>", name="aerial"):
    return f"<Layer><Name>{name}</Name>{inside}</Layer>"


def is_for_imagery(request):
    return request.path.startswith("/t/") or request.query.get("request") in ("GetTile", "GetMap")


def service(document):
    return lambda request: request.picture if is_for_imagery(request) else document


def imagery_requests(server):
    found = list(filter(is_for_imagery, server.requests))
    assert found
    return found


def info(server, path="/WMTSCapabilities.xml", aoi=ONE_TILE):
    return bldgx.info(server.url + path, aoi=aoi, model="fast")


@pytest.mark.parametrize(
    ("document", "path"),
    [
        (wmts(YEARS + REST.format("{Time}/")), "/WMTSCapabilities.xml?"),
        (wmts(YEARS + REST.format("")), "/WMTSCapabilities.xml?"),
        (wmts(YEARS), "/wmts?"),
        (
            wms(
                '<Layer><Dimension name="time" default="2023-05-01">2023-05-01,2011-06-01'
                f"</Dimension>{layer()}</Layer>"
            ),
            "/wms?",
        ),
    ],
    ids=["in the path", "no blank for it", "as a parameter", "WMS"],
)
def test_a_dimension_is_chosen_in_the_address_or_warned_about(serve, document, path):
    server = serve(service(document))
    (warning,) = info(server, path).warnings
    assert re.search(r"(?i)default, 2023-05-01, .*2011-06-01, add time=", warning)
    assert not any("2011" in str(request) for request in imagery_requests(server))
    server.requests.clear()
    assert info(server, path + "tIME=2011").warnings == []
    for request in imagery_requests(server):
        assert f"{request.path}{request.query}".count("2011-06-01") == 1
    with pytest.raises(bldgx.InputError, match=r"(?i)no time 1999 .* 2023-05-01, 2011-06-01"):
        info(server, path + "Time=1999")


def test_a_time_that_the_layer_does_not_have_is_warned_about(serve):
    (warning,) = info(serve(service(wmts())), "/WMTSCapabilities.xml?TIME=2011").warnings
    assert "lists no times" in warning


@pytest.mark.parametrize(
    ("sets", "is_warned"),
    [
        (matrix_set(error=96 * 0.00028 / 0.0254), True),
        (matrix_set(error=72 * 0.00028 / 0.0254), True),
        (matrix_set(error=1.00002), False),
        (matrix_set(corner=f"{HALF} {-HALF}"), False),
        (matrix_set(name="\n web ", crs="\n urn:ogc:def:crs:EPSG::900913\n "), False),
        (matrix_set("none", zooms=()) + matrix_set("odd", crs="EPSG:0") + matrix_set(), False),
    ],
    ids=["96 dpi", "72 dpi", "rounded", "swapped corner", "white space", "broken sets beside"],
)
def test_a_sloppy_matrix_set_is_read_at_the_right_place(serve, sets, is_warned):
    server = serve(service(wmts(sets=sets)))
    warnings = info(server).warnings
    assert {request.numbers for request in imagery_requests(server)} == {(19, LEFT, TOP)}
    assert any("scales that contradict" in warning for warning in warnings) == is_warned


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (wmts(sets=matrix_set(zooms=())), "has no zoom levels"),
        (wmts(sets=""), "no tile matrix set"),
        (wmts(sets=matrix_set(crs="EPSG:5703")), r"unknown CRS \(EPSG:5703"),
        (wmts(sets=matrix_set(crs="")), "unknown CRS"),
        (wmts(sets=matrix_set(corner="1")), "TopLeftCorner"),
        (wmts(sets=matrix_set(corner="nan nan")), "TopLeftCorner"),
        (wmts(sets=matrix_set(error=0)), "ScaleDenominator"),
        (wmts(sets=matrix_set(error=float("inf"))), "ScaleDenominator"),
        (wmts(sets=matrix_set(error=1.7)), "span 612 degrees"),
        (wmts().replace(">256<", ">0<"), "TileWidth"),
        (wmts().replace("SELF", "http://[broken"), "malformed"),
        (wmts().replace("SELF", "ftp:"), "malformed"),
        (wmts()[:200], "does not answer as a WMTS"),
        ("<Capabilities/>", "offers no layers"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_malformed_capabilities_are_refused_by_their_fault(serve, document, message):
    with pytest.raises(bldgx.InputError, match=message):
        info(serve(service(document)))


def test_a_wmts_is_not_asked_for_tiles_beyond_its_limits(serve):
    limits = "".join(
        f"<TileMatrixLimits><TileMatrix>{19 - up}</TileMatrix><MinTileRow>{TOP + 2 >> up}"
        f"</MinTileRow><MaxTileCol>{LEFT + 1 >> up}</MaxTileCol></TileMatrixLimits>"
        for up in (0, 1)
    )
    server = serve(service(wmts(limits=f"<TileMatrixSetLimits>{limits}</TileMatrixSetLimits>")))
    info(server, aoi=AREA)
    assert {request.numbers for request in imagery_requests(server)} == {
        (19, LEFT + across, TOP + down) for across in (0, 1) for down in (2, 3)
    }


SERVICES = pytest.mark.parametrize(
    ("kind", "describe"),
    [("WMTS", lambda at: wmts("", tiles_at=at)), ("WMS", lambda at: wms(layer(), maps_at=at))],
)


@SERVICES
@pytest.mark.parametrize("path", ["/list.xml", "/list"])
def test_imagery_comes_from_the_address_in_the_capabilities(serve, kind, describe, path):
    other = serve(lambda request: request.picture)
    for place, key in (("SELF", KEY), (other.url, None)):
        document = describe(f"{place}/images?map=a&amp;SERVICE={kind}")
        server = serve(
            lambda asked, text=document: asked.picture if asked.path == "/images" else text
        )
        bldgx.info(f"{kind}:{server.url}{path}?key={KEY}", aoi=ONE_TILE, model="fast")
        last = (server if key else other).requests[-1]
        assert (last.path, last.query["map"], last.query.get("key")) == ("/images", "a", key)


@SERVICES
def test_a_server_that_names_a_wrong_address_for_itself_is_still_read(serve, kind, describe):
    answer = service(describe("SELF/behind-the-proxy"))
    server = serve(lambda request: answer(request) if request.path == "/ows" else 404)
    assert info(server, f"/ows?SERVICE={kind}").valid_share == 1


@pytest.mark.parametrize(
    ("document", "query", "wanted"),
    [
        (
            wms(layer("<CRS>EPSG:32633</CRS>" + layer("", "part"), "all")),
            "LAYERS=all",
            {"layers": "all", "crs": "EPSG:32633"},
        ),
        (
            wms(layer("<CRS>AUTO:42001</CRS><CRS>EPSG:2193</CRS><CRS>EPSG:32633</CRS>")),
            "",
            {"crs": "EPSG:32633"},
        ),
        (
            wms(layer("<CRS>EPSG:3857</CRS><CRS>CRS:84</CRS>") + layer("<CRS>CRS:84</CRS>", "b")),
            "LAYERS=aerial,b",
            {"layers": "aerial,b", "crs": "CRS:84"},
        ),
        (
            wms(layer("<SRS>EPSG:3857</SRS>"), "1.1.1"),
            "LAYERS=aerial&CRS=EPSG:3857",
            {"version": "1.1.1", "srs": "EPSG:3857"},
        ),
        (500, "LAYERS=aerial&CRS=EPSG:3857", {"version": "1.1.1", "srs": "EPSG:3857"}),
        (
            wms(layer()),
            "LAYERS=aerial&SRS=EPSG:{wkid}&BBOX={bbox-epsg-3857}&WIDTH=%7Bwidth%7D",
            {"crs": "EPSG:3857", "width": "512"},
        ),
        (wms(layer(), service="<MaxWidth>300</MaxWidth>"), "", {"width": "300"}),
    ],
    ids=["group", "unfit CRSs", "two layers", "old", "no capabilities", "blanks", "small"],
)
def test_a_wms_is_asked_in_a_way_that_it_takes(serve, document, query, wanted):
    def answer(request):
        if not is_for_imagery(request):
            return document
        return request.picture if wanted.items() <= request.query.items() else 400

    assert info(serve(answer), f"/wms?{query}").valid_share == 1


@pytest.mark.parametrize(
    ("document", "query", "message"),
    [
        (wms(layer("<CRS>AUTO:42001</CRS>")), "", r"only in unknown CRSs \(AUTO:42001"),
        (wms(layer()), "CRS=mercator", "unknown CRS mercator"),
        (wms(""), "", "offers no layers"),
    ],
    ids=["offered", "asked", "empty"],
)
def test_a_wms_that_cannot_be_asked_is_refused(serve, document, query, message):
    with pytest.raises(bldgx.InputError, match=message):
        info(serve(service(document)), f"/wms?{query}")


@pytest.mark.parametrize(
    "report",
    [
        '<ServiceException code="StyleNotDefined">Bad for {}</ServiceException>',
        '<o:Exception exceptionCode="InvalidParameterValue"><o:ExceptionText>Bad for {}',
        "<ServiceException><![CDATA[Bad for {}: invalid layer]]></ServiceException>",
    ],
)
@pytest.mark.parametrize("status", [200, 400])
def test_a_report_of_a_wrong_request_is_shown_at_once(serve, report, status):
    answer = (status, report.format(KEY))
    server = serve(lambda request: answer if is_for_imagery(request) else wms(layer()))
    with pytest.raises(bldgx.InputError, match="Bad for") as raised:
        info(server, f"/wms?key={KEY}")
    assert KEY not in str(raised.value)
    asked = [str(request) for request in imagery_requests(server)]
    assert len(set(asked)) == len(asked)


def test_a_report_of_the_server_s_own_failure_is_retried(serve):
    failures = ['<ServiceException code="NoApplicableCode">Timeout</ServiceException>'] * 2
    answer = service(wms(layer()))
    server = serve(
        lambda request: failures.pop() if failures and is_for_imagery(request) else answer(request)
    )
    assert info(server, "/wms").valid_share == 1
    assert not failures
