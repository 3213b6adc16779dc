"""The forecast of each user's delay components, from soundings that are whole and coherent."""

from torch import Tensor

from thp_torch.channels.forecasting.autoregression import fit_recursions, predict
from thp_torch.channels.forecasting.between import allowing_for_aliasing, interpolated
from thp_torch.channels.forecasting.denoising import denoised
from thp_torch.channels.forecasting.doppler import channel_at, fit_spectra, time_gram
from thp_torch.channels.forecasting.prediction import Candidate, Prediction, Refinement, blended
from thp_torch.support.linalg import TINY
from thp_torch.support.tensors import abs2, diagonal

LEAST_NOISE = 1e-6  # of the channel's power: keeps the fits well posed on exact soundings
FEW_EXAMPLES = 40  # entries times soundings; on fewer, a fit to denoised soundings overrates itself
FILTER_PENALTY = 2.0  # on a Doppler filter's error: the recursions' is cross-validated, and their blend beats it


def forecast_components(
    history: Tensor,
    noise: Tensor,
    rows: Tensor,
    components: Tensor,
    ahead: float,
    has_subcarriers: bool,
    refine: Refinement | None,
) -> Candidate:
    """The blend of three forecasts: a Doppler filter's, before and after denoising, and the recursions'.

    `noise` is the variance of an entry, and `rows` and `components` count the live ones. All three are [users].
    """
    times = history.shape[1]
    wanted_time = times - 1 + ahead
    is_whole_step = ahead == int(ahead)
    entries = rows * components * history.shape[-1]
    power = abs2(history).sum((1, 2, 3, 4)) / (times * entries) + TINY
    history = history * power.rsqrt()[:, None, None, None, None]
    noise = noise / power

    spectra = fit_spectra(time_gram(history, entries), noise[:, None], entries)
    from_soundings = channel_at(wanted_time, spectra, history)

    clean = denoised(history, noise, rows * components, components)
    clean_gram = time_gram(clean.coefficients, entries)
    clean_noise = noise * clean.share_kept + LEAST_NOISE
    clean_examples = entries * clean.share_kept + 1
    clean_spectra = fit_spectra(clean_gram, clean_noise[:, None], clean_examples)

    # Denoising may have removed a weak channel along with the noise.
    channel_power = (1 - noise).maximum(noise / (entries * times).sqrt())
    removed_power = channel_power - diagonal(clean_gram).mean(-1)
    overfitting = (FEW_EXAMPLES / (entries * times)).square() * from_soundings.error

    def at_antennas(prediction: Prediction) -> Prediction:
        error = (prediction.error + clean.subspace_error).maximum(removed_power) + overfitting
        return Prediction(clean.at_antennas(prediction.channel), error)

    recursions = fit_recursions(clean.coefficients, noise, clean.noise_left, rows, has_subcarriers) if ahead else []

    def by_recursions(coefficients: Tensor, steps: float) -> Prediction:
        if steps == int(steps):
            channel, summed_error = predict(recursions, coefficients, int(steps))
            error = summed_error / entries
        else:
            channel, error = interpolated(recursions, coefficients, steps, clean_noise, entries)
        return at_antennas(Prediction(channel, error.clamp(max=1)))

    def of_last_sounding() -> Prediction:
        """From the earlier soundings. The models have few parameters, so they are not fitted again."""
        earlier = clean.coefficients[:, :-1]
        filters = [
            channel_at(times - 1, spectra.without_last_sounding(), history[:, :-1]),
            at_antennas(channel_at(times - 1, clean_spectra.without_last_sounding(), earlier)),
        ]
        return _blend_of(filters, by_recursions(earlier, 1))

    from_denoised = at_antennas(channel_at(wanted_time, clean_spectra, clean.coefficients))
    from_recursions = by_recursions(clean.coefficients, ahead) if ahead else None
    model_based = _blend_of([from_soundings, from_denoised], from_recursions)
    later = model_based if refine is None else refine(history, noise, entries, ahead, model_based, of_last_sounding)
    if not is_whole_step:
        model_based = allowing_for_aliasing(model_based, spectra, ahead)
        later = allowing_for_aliasing(later, spectra, ahead)
    return Candidate(later.channel * power.sqrt()[:, None, None, None], later.error * power, model_based.error * power)


def _blend_of(from_filters: list[Prediction], from_recursions: Prediction | None) -> Prediction:
    scores = [FILTER_PENALTY * each.error for each in from_filters]
    if from_recursions is None:
        return blended(from_filters, scores)
    return blended([*from_filters, from_recursions], [*scores, from_recursions.error])
