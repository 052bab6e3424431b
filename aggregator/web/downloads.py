"""Files that the dashboard and the API give: tables, and the charting library."""

import gzip
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

from flask import Response, request
from werkzeug.exceptions import NotFound
from werkzeug.utils import secure_filename

from aggregator.web.views import Views

NO_PURCHASE = "That day has no purchase. It needs prices, a forecast and homes that report."
_PLOTLY = distribution("plotly")
PLOTLY_PATH = f"/library/plotly-{_PLOTLY.version}.js"


def csv_file(text: str, name: str) -> Response:
    disposition = f"attachment; filename={secure_filename(name)}.csv"
    return Response(text, mimetype="text/csv", headers={"Content-Disposition": disposition})


def purchase_file(views: Views, day_text: str | None) -> Response:
    if (text := views.purchase_csv(day := views.day(day_text))) is None:
        raise NotFound(NO_PURCHASE)
    partial = (views.purchase(day) or {}).get("partial")
    return csv_file(text, f"purchase-{day}{'-partial' if partial else ''}")


def plotly_file() -> Response:
    """Its address has its version, so a browser fetches it once."""
    packed = request.accept_encodings.quality("gzip") > 0
    headers = {"Cache-Control": "private, max-age=31536000, immutable", "Vary": "Accept-Encoding"}
    headers |= {"Content-Encoding": "gzip"} if packed else {}
    content = _packed_plotly() if packed else gzip.decompress(_packed_plotly())
    return Response(content, mimetype="text/javascript", headers=headers)


@cache
def _packed_plotly() -> bytes:
    path = Path(str(_PLOTLY.locate_file("plotly/package_data/plotly.min.js")))
    return gzip.compress(path.read_bytes(), 6)
