"""What every WMS request shares: its parameters, its version and the form of its errors."""

import math
import re
from collections.abc import Iterable
from html import escape

from aiohttp import web

from satcached.api.routes.pictures.options import TooLittleCovered
from satcached.api.server.error_formats import Failure
from satcached.base.errors import Invalid, SatcachedError, Unavailable
from satcached.base.text import one_line

V1_1_1, V1_3_0 = "1.1.1", "1.3.0"
SCHEMAS = "http://schemas.opengis.net/wms"
XML_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
XSI = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'

_VERSION = re.compile(r"[0-9]{1,3}(\.[0-9]{1,3}){0,2}")
_NOT_IN_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")


class WmsError(Invalid):
    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class Parameters(dict[str, str]):
    """By their names in lower case. One that is empty counts as left out."""

    def __init__(self, pairs: Iterable[tuple[str, str]]) -> None:
        self._contradicted: list[str] = []
        for name, value in pairs:
            # Clients add their parameters to an address that may have some of them already.
            if value and self.setdefault(name.lower(), value).lower() != value.lower():
                self._contradicted.append(name.upper())

    def require_no_contradiction(self) -> None:
        if self._contradicted:
            raise Invalid(f"{self._contradicted[0][:50]} is given twice, with different values.")

    def required(self, name: str) -> str:
        if name not in self:
            raise WmsError("MissingParameterValue", f"{name.upper()} is missing.")
        return self[name]

    def negotiated_version(self) -> str:
        """The highest that is not above the client's; or the lowest, if both are."""
        asked = self.get("version") or self.get("wmtver", "")
        is_older = _VERSION.fullmatch(asked) and [int(n) for n in asked.split(".")] < [1, 3]
        return V1_1_1 if is_older else V1_3_0


def xml_text(text: str) -> str:
    return escape(_NOT_IN_XML.sub(" ", one_line(text)))


def xml_response(document: str, content_type: str, status: int = 200) -> web.Response:
    """No charset is added, since clients compare the whole content type."""
    body = f"{XML_DECLARATION}\n{document}\n".encode()
    return web.Response(body=body, status=status, content_type=content_type)


def exception_report(error: SatcachedError, version: str) -> web.Response:
    """It has an error's HTTP status too, so that no client keeps it as a picture."""
    status = Failure.of(error).status
    code = "InvalidParameterValue" if status == 400 else "NoApplicableCode"
    headers = {}
    if isinstance(error, WmsError):
        code = error.code
    elif isinstance(error, TooLittleCovered):
        code, headers = "TooLittleCovered", error.headers
    elif isinstance(error, Unavailable):
        code, headers = "Unavailable", {"Retry-After": str(math.ceil(max(1, error.retry_after)))}
    if version == V1_3_0:
        content_type = "text/xml"
        start = f"""<ServiceExceptionReport version="1.3.0" xmlns="http://www.opengis.net/ogc"
    {XSI}
    xsi:schemaLocation="http://www.opengis.net/ogc {SCHEMAS}/1.3.0/exceptions_1_3_0.xsd">"""
    else:
        content_type = "application/vnd.ogc.se_xml"
        start = f"""<!DOCTYPE ServiceExceptionReport SYSTEM "{SCHEMAS}/1.1.1/exception_1_1_1.dtd">
<ServiceExceptionReport version="1.1.1">"""
    document = f"""{start}
  <ServiceException code="{code}">{xml_text(str(error))}</ServiceException>
</ServiceExceptionReport>"""
    response = xml_response(document, content_type, status)
    response.headers.update(headers)
    return response
