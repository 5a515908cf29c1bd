class RecordedShapes:
    """What a reader hands to a collector, before legs are bent and tracks are thinned."""

    def __init__(self):
        self.lines, self.points, self.polygons, self.warnings = [], [], [], []

    def warn(self, text):
        if text not in self.warnings:
            self.warnings.append(text)

    def add_point(self, point, **_):
        self.points += rounded([point])

    def add_line(self, points, **_):
        if line := rounded(points):
            self.lines.append(line)

    def add_polygon(self, *rings, **_):
        self.polygons.append([rounded(ring) for ring in rings])


def rounded(points):
    found = [(round(lon, 5), round(lat, 5)) for lon, lat in points]
    assert all(abs(lon) <= 180 and abs(lat) <= 90 for lon, lat in found)
    return found
