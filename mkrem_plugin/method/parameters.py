"""Every fitted constant of the default method. `benchmarks/constants.py` shows what each is worth.

Widths are FWHMs in mm. The manual's page on the method has the equations.

The constants of the methods other than the default, of tuning, of dynamic scans and of `enhance`.

Widths in a guide are in units of its contrast, and other widths are FWHMs in mm. A pair is for a slice and for a
volume, unless it says otherwise.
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


class Constants:
    # Subsets and updates
    counts_per_subset = 20_000  # with fewer, a subset's noise outweighs the speed that it brings
    most_subsets = 8  # each costs a pass of the kernel and the priors
    main_updates = 48  # with momentum the penalised image has settled by then
    model_passes = 7  # of the default; its regional means have settled by then

    # The priors' weights go as the scarcity of counts: (typical / actual counts per voxel) ** exponent.
    typical_counts_per_voxel = 8.0  # where the weights below hold as they stand
    count_exponent = 0.6  # the best weight falls a little faster than the relative noise
    dictionary_weight = (0.004, 0.015)  # weak, as more would print the guide's texture; it ignores the counts
    graph_weight = 0.5  # more would spread a finding over all voxels that look like it
    graph_fading = (-0.4, 0.2)  # a further exponent for it, with more than the typical counts
    bowsher_weight = 0.3  # of `map`, which has no kernel to help it
    rdp_weight = 0.03  # without a guide, more would blur the cortex
    rdp_epsilon = 0.01  # of the mean activity; keeps the prior's curvature finite in cold voxels

    # The kernel of the paper's method and of KREM
    kernel_sigma = (0.04, 0.08)  # a wider one blurs the borders between tissues
    window = (5, 3)  # voxels; the graph does the far smoothing, so the kernel need only shape edges
    sigma_per_noise = 0.5  # added in quadrature, to bridge the guide's noise

    # KEM and HKEM, which have no prior and must stop before the noise has grown
    kem_updates = 45  # at the typical counts
    kem_update_exponent = 0.7  # of the scarcity: more counts bear more updates
    kem_update_range = (15, 150)  # least and most
    kem_window = (11, 7)  # voxels; the kernel alone holds the noise down
    kem_sigma_factor = 1.4  # times the kernel's own default, for the same reason
    hkem_pet_sigma = 1.0  # a narrower one lets the PET's noise into the kernel

    # The body's outline, and the guide
    pilot_updates = 14  # enough for a blurred OSEM image to show the outline
    outline_counts = 2e6  # show it well enough, so of a longer scan only some views are read
    outline_views = 48  # the least that leave no streaks after the pilot's blur
    guide_texture = 0.07  # the noise that is measured in a clean guide, from its anatomy alone
    guide_denoising = 1.2  # the filter's width over the guide's noise; the graph would print that noise
    guide_denoising_reach = 1.2  # voxels; more would round off thin structures

    # Tuning
    fitted_fraction = 0.8  # of the counts; close to the whole, while the rest can still tell candidates apart
    tuning_budget = 7.5  # times the iterations; a whole run does much else besides
    tuning_detail_fwhm = 4.0  # mm; finer detail holds most of the error, and the likelihood hardly sees it
    tuning_significance = 2.0  # standard errors by which a candidate must win
    kernel_significance = 3.0  # beside priors the kernel shapes only fine detail, and narrow wins did harm
    little_guidance = 0.1  # of the guide's contrast; only its strongest edges are left
    first_filter_fwhm = 4.0  # mm; about a scanner's resolution

    # Dynamic scans
    composites = 3  # early, middle and late uptake
    whole_scan_fraction = 1 / 3  # of each template comes from the whole scan, which has the least noise
    trusted_composite_counts = 2000  # a composite of fewer is mostly replaced by the whole scan
    template_floor = 0.01  # of the mean; a factor can do nothing with zero
    frame_classes = 20  # few enough for a short frame's counts to fix each one's value
    class_weight = 10.0  # holds a class without counts to the mean of the others
    class_updates = 16  # so few values settle quickly
    composite_in_classes = 0.5  # beside a guide's 1, as composites are noisier
    local_weight = 1.0  # holds the local factor to 1 against one frame's noise
    local_updates = 12  # the factor is smooth and starts close by
    local_guide_sigma = 0.2  # wide, as a frame has few counts
    local_composite_sigma = 0.5  # wider still, so that a composite's noise makes no edges
    local_radius = (10.0, 5.0)  # mm; the kernel is applied twice

    # Enhancement of a reconstructed image
    enhancement_margin = 10.0  # mm around the activity, for the blur to spread into
    faint_fwhm = 10.0  # mm; smooths what is too faint to count as the body
    deepest_percentile = 0.5  # the few voxels below it are clipped, so that one outlier cannot set the offset
    enhancement_classes = 12  # enough for the tissues and their mixtures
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
    enhancement_noise_floor = (
        3.0  # of the typical value, added to it; an image's noise hardly follows its values
    )
    # The guide cannot tell a smooth tracer from a blurred one. The grain of a reconstruction's noise can.
    fwhm_per_grain = 0.75  # as in OSEM with a resolution model; other images are blurred more, which is safe
    widest_grain = 12.0  # mm; an image that seems smoother has no noise to go by
    least_grain = 4.0  # mm; finer noise has met no filter, and tells nothing
    widest_scanner_fwhm = 6.0  # mm; the most blur that leaves no trace in the grain
    fwhm_doubts = (0.1, 0.4)  # without and with a grain; they draw the estimated blur toward the typical one
