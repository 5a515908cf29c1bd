"""Looks up the scale range of a WMS layer whose address does not lead to its capabilities."""

from satcached.base.errors import SatcachedError
from satcached.cli.doctor.report import SourceReport
from satcached.config.settings import UpstreamConfig
from satcached.geo.extent import Extent
from satcached.http import urls
from satcached.sources.kinds.described import DescribedSource
from satcached.sources.kinds.template import TemplateSource
from satcached.sources.kinds.wms_source import WmsSource
from satcached.sources.source import Source


async def check_scale_range(
    source: Source, config: UpstreamConfig, asked: Extent, report: SourceReport
) -> None:
    """Warns if the daemon would ask for zooms at which the server sends empty pictures."""
    if isinstance(source, WmsSource) and source.zooms_drawn:
        first, last = source.zooms_drawn[0], source.zooms_drawn[-1]
        report.add("scale range", "ok", f"only zooms {first} to {last} are asked for")
        return
    url = source.address if isinstance(source, TemplateSource) else ""
    left = int(report.max_bytes - report.bytes)
    if urls.parameters(url).get("request", "").lower() != "getmap" or left <= 0:
        return
    url = urls.with_parameters(url, REQUEST="GetCapabilities", BBOX=None)
    described = DescribedSource(url, config, max_document_bytes=left)
    report.count_request()
    try:
        await described.describe(report.meter)
    except SatcachedError as error:
        report.add("scale range", "warning", f"Not known, as the capabilities failed. {error}")
        return
    finally:
        await described.close()
    first, last, _ = described.extent
    if first <= asked.min_zoom and asked.max_zoom <= last:
        report.add("scale range", "ok", "the layer is drawn at every zoom that is asked for")
        return
    detail = f"The layer is drawn at zooms {first} to {last}. At others, empty tiles are stored."
    cure = "Use the GetCapabilities address, or set:"
    lines = f"min_zoom = {max(first, asked.min_zoom)}\nmax_zoom = {min(last, asked.max_zoom)}"
    report.add("scale range", "warning", detail, cure, lines)
