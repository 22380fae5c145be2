"""Every fitted constant of the default method. `benchmarks/constants.py` shows what each is worth.

Widths are FWHMs in mm. The manual's page on the method has the equations.
"""


class Parameters:
    detail = 6.0  # the smallest thing that PET shows; also the body's margin, and the scalp is thinner
    region_width = 30.0  # uptake that varies more slowly is regional, and no finding
    faintest_body = 0.2  # of the median activity in the guide's tissue; fainter voxels are taken as air

    # The guide
    denoising = 2.0  # standard deviations of its noise; neighbours that differ by less are averaged
    brain_range = 1.75  # grey and white matter lie within this factor of the brain's median intensity
    brain_core = 0.85  # the share of voxels within half that range, around one that is surely brain
    brain_reach = 18.0  # mm; no gyrus ends further from such a voxel
    brain_surface = (
        0.45  # the share of the brain's tissue around a point of its surface; less than half closes sulci
    )
    stripped_share = 0.82  # if the brain is more of the guide than this, the guide shows nothing else
    shading_degree = 3  # a higher one begins to follow the anatomy
    fluid_percentile = 25.0  # of its class, from the far end, is pure fluid; the rest are mixtures
    mixing = 0.9  # of the step between two shades; the rest is noise about a pure tissue

    # The fields: standard deviations of the logarithm of uptake, in each octave of frequency
    knot_spacing = 4.5  # mm; finer changes are left to the PET-only component
    field_deviation = (
        0.06  # of what the brain's tissues share, and of what the dark and the bright have alone
    )
    grey_deviation = 0.14  # findings are mostly in grey matter, which takes half the voxel or less
    outside_deviation = 0.35  # a guide says little of the uptake in scalp and vessels
    shared_wavenumber = 0.3  # radians per mm, at which the shared field has that deviation
    shared_slope = 1.5  # the power of the wavelength by which its variance grows, as neighbours are alike
    region_deviation = 0.4  # of a labelled region's level

    # The PET-only component, in standard deviations of the noise in a spot of the width `detail`
    edge_weight = 1.05  # less lets noise through, and more flattens a small lesion
    edge_knee = 0.15  # for each 2 mm; gentler slopes are smoothed, and steeper ones kept as edges
    edge_reach = 20.0  # mm; a plateau costs as much as a slope that climbs it over this length

    guide_error = 0.3  # of the contrast between tissues nearby; a smaller departure may be the guide's fault

    # The guide's place
    detail_wavenumber = 0.45  # radians per mm; regional uptake has next to none of the detail beyond this
    least_move = 0.5  # mm; a smaller one gains less than reading between the guide's voxels loses
    least_evidence = 5.0  # standard deviations, for a move or a warp
    warp_spacing = 50.0  # mm; an MR's gradients bend it over such lengths
    warp_deviation = 1.3  # mm, at a knot
    least_contrast = 0.07  # between the shades, for full guidance; with half of it, the guide is blurred most
    most_blur = 10.0  # next to nothing of its detail is left then


class FrameParameters:
    curve_width = 8.0  # the frames are compared at this resolution, where a carotid still shows
    most_curves = 4  # beside the whole scan's; each costs a third of a static fit
    least_noise = (
        0.1  # of the variance that the likelihood states, which for an image includes the guide's errors
    )
    curve_spread = 5.0  # a departure's priors over the whole scan's, for each unit of their relative size
    least_spread = 0.1  # for the PET-only component; less would keep a lesion from its own curve


class EnhancementParameters:
    margin = 10.0  # mm around the activity, for the blur to spread into
    faint_fwhm = 10.0  # mm; smooths what is too faint to count as the body
    deepest_percentile = 0.5  # the few voxels below it are clipped, so that one outlier cannot set the offset
    classes = 12  # enough for the tissues and their mixtures
    depth_weight = 2.0  # depth keeps scalp apart from the brain tissue that it looks like
    depth_scale = 20.0  # mm; deeper than this, depth tells nothing more
    fwhm_range = (2.0, 14.0)  # mm, least and most; spans the scanners and filters in use
    fwhm_caution = 0.92  # what the classes miss favours a wider blur, which would make hot spots overshoot
    typical_fwhm = 5.0  # mm; assumed where the guide cannot tell the blur
    typical_fwhm_voxels = 1.2  # the same for coarse voxels
    least_explained = 0.1  # of the fine structure's variance; a guide that explains less cannot tell the blur
    fine_fwhm = 3.0  # mm; the band that tells the blur begins here
    noise_fwhm = 6.0  # mm; the band of the noise begins at the size of what is to be recovered
    coarse_fwhm = 20.0  # mm; both bands end here, as regional uptake does not follow the guide
    # Where the guide explains little, most of the rest is uptake and not noise, so the image is trusted more.
    explained_range = (0.1, 0.35)  # little and much
    faintest_measured = 0.2  # of the median in the body; fainter voxels would swamp the scaled noise
    equivalent_counts_range = (0.05, 1e4)  # in a typical voxel, least and most; for a clean or a ruined image

    trust_range = (3.0, 0.6)  # the model follows what the guide does not explain, so not all of that is noise
    # A filter has weakened a small focus. With less trust the error is lower, but it keeps less than in the input.
    filtered_trust_range = (6.0, 2.0)
    noise_floor = 3.0  # of the typical value, added to it; an image's noise hardly follows its values
    # The guide cannot tell a smooth tracer from a blurred one. The grain of a reconstruction's noise can.
    fwhm_per_grain = 0.75  # as in OSEM with a resolution model; other images are blurred more, which is safe
    widest_grain = 12.0  # mm; an image that seems smoother has no noise to go by
    least_grain = 4.0  # mm; finer noise has met no filter, and tells nothing
    widest_scanner_fwhm = 6.0  # mm; the most blur that leaves no trace in the grain
    fwhm_precisions = (
        0.1,
        0.4,
    )  # without and with a grain; they draw the estimated blur toward the typical one
