"""What a calibration table says about the filter and the delay of each channel."""

from trapctl.files.spec import NonNegative, Positive, Real, Spec


class SignalPathError(Spec):
    """How the way from one DAC to its electrodes differs from the setup's."""

    cutoff_ratio: Positive = 1.0
    """The true frequencies of the channel's filter, divided by those that the setup gives."""
    sigma_cutoff_ratio: NonNegative = 0.0
    """The standard error of that ratio. Most of it is shared by all channels."""
    sigma_cutoff_mismatch: NonNegative = 0.0
    """The part of that error which the other channels do not share, and which kicks the ions."""
    delay_s: Real = 0.0
    """How much later than the setup says the channel acts. The ions feel only the differences
    between channels, so this counts from the mean of all of them, and may be negative."""
    sigma_delay_s: NonNegative = 0.0
    """The standard error of that delay."""
    sigma_lag_s: NonNegative | None = None
    """The standard error of the whole time by which a slow ramp lags, if only that was measured.
    The filter and the delay both add to it, so their errors then largely cancel."""

    @property
    def independent_sigmas(self) -> tuple[float, float]:
        """Errors of the cut-off and of the delay that may be taken as unrelated to all others."""
        if self.sigma_lag_s is None:
            return self.sigma_cutoff_mismatch, self.sigma_delay_s
        return 0.0, self.sigma_lag_s


SignalPathErrors = dict[str, SignalPathError]
"""By the name of the channel. A channel that is left out is as the setup describes it."""
