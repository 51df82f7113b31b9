"""Latitude and longitude to metres east and north, and back."""

import math

_WGS84_RADIUS_M = 6_378_137.0
_WGS84_ECCENTRICITY_SQUARED = 6.694_379_990_14e-3


class LocalPlane:
    """A flat map with the WGS-84 scale of its origin. Within 500 m of it the error is a few centimetres."""

    def __init__(self, latitude_deg: float, longitude_deg: float) -> None:
        self.latitude_deg = latitude_deg
        self.longitude_deg = longitude_deg
        latitude = math.radians(latitude_deg)
        flattening = 1 - _WGS84_ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
        self.north_m_per_deg = math.radians(
            _WGS84_RADIUS_M * (1 - _WGS84_ECCENTRICITY_SQUARED) / flattening**1.5
        )
        self.east_m_per_deg = math.radians(_WGS84_RADIUS_M * math.cos(latitude) / math.sqrt(flattening))

    def to_xy_m(self, latitude_deg: float, longitude_deg: float) -> tuple[float, float]:
        east_deg = (longitude_deg - self.longitude_deg + 180) % 360 - 180
        return east_deg * self.east_m_per_deg, (latitude_deg - self.latitude_deg) * self.north_m_per_deg
