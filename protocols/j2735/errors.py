"""The sender's fault, as opposed to ours."""


class MalformedError(ValueError):
    """A datagram is not a J2735 message in any known envelope. Count it and go on."""
