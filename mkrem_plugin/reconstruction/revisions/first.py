"""The fitted constants of revision 1, each with its reason. Stored runs rest on them, so none may ever change.

They were fitted on several brains, contrasts and count levels. `benchmarks/constants.py` shows what each is worth.
Widths in a guide are in units of its contrast. A pair is for a slice and for a volume, unless it says otherwise.
"""


class Revision1:
    """A later revision derives from this class, overrides what it fits anew, and adds constants of its own."""

    # Subsets and updates
    counts_per_subset = 20_000  # with fewer, a subset's noise outweighs the speed that it brings
    most_subsets = 8  # each costs a pass of the kernel and the priors
    main_updates = 48  # with momentum the penalised image has settled by then
    refinement_updates = 16  # the factor is smooth and starts close by

    # The priors' weights go as the scarcity of counts: (typical / actual counts per voxel) ** exponent.
    typical_counts_per_voxel = 8.0  # where the weights below hold as they stand
    count_exponent = 0.6  # the best weight falls a little faster than the relative noise
    graph_weight = 0.8  # strong, as the refinement gives back the regional uptake that it evens out
    dictionary_weight = (0.004, 0.015)  # weak, as more would print the guide's texture; it ignores the counts
    bowsher_weight = 0.3  # of `map`, which has no kernel to help it
    rdp_weight = 0.03  # without a guide, more would blur the cortex
    rdp_epsilon = 0.01  # of the mean activity; keeps the prior's curvature finite in cold voxels

    # The kernel of MKREM and KREM
    window = (5, 3)  # voxels; the graph does the far smoothing, so the kernel need only shape edges
    sigma = 0.03  # narrow, so that partial-volume voxels stay apart from pure tissue
    sigma_per_noise = 0.5  # added in quadrature, to bridge the guide's noise

    # The refinement
    refinement_radius = (14.0, 8.0)  # mm; regional uptake varies over about this length
    refinement_sigma = 0.13  # wide enough to pool one tissue, and not two
    refinement_weight = 0.7  # holds the factor to 1 against the noise
    typical_window_voxels = 225  # a window of fewer pools fewer counts, so the weight rises in proportion
    most_refinement_neighbours = 343  # so that the cost for each voxel does not grow as voxels shrink

    # KEM and HKEM, which have no prior and must stop before the noise has grown
    kem_updates = 45  # at the typical counts
    kem_update_exponent = 0.7  # of the scarcity: more counts bear more updates
    kem_update_range = (15, 150)  # least and most
    kem_window = (11, 7)  # voxels; the kernel alone holds the noise down
    kem_sigma_factor = 1.4  # times the kernel's own default, for the same reason
    hkem_pet_sigma = 1.0  # a narrower one lets the PET's noise into the kernel

    # The body's outline, and the guide
    pilot_updates = 14  # enough for a blurred OSEM image to show the outline
    pilot_fwhm = 12.0  # mm; at the lowest counts, less leaves holes
    faintest_body = 0.2  # of the median in the guide's tissue; fainter voxels are taken as air
    body_margin = 6.0  # mm; holds what the scanner's blur spreads outside
    guide_texture = 0.07  # the noise that is measured in a clean guide, from its anatomy alone
    guide_denoising = 1.2  # the filter's width over the guide's noise; the graph would print that noise
    guide_denoising_reach = 1.2  # voxels; more would round off thin structures

    # Tuning
    fitted_fraction = 0.8  # of the counts; close to the whole, while the rest can still tell candidates apart
    tuning_budget = 7.5  # times the iterations of the two stages; a whole run does much else besides
    tuning_detail_fwhm = 4.0  # mm; finer detail holds most of the error, and the likelihood hardly sees it
    tuning_significance = 2.0  # standard errors by which a candidate must win
    kernel_significance = 3.0  # beside priors the kernel shapes only fine detail, and narrow wins did harm
    little_guidance = 0.1  # of the guide's contrast; only its strongest edges are left
    new_scale_weight = 0.4  # of the refinement's sum; less is lost in the score's noise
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
    local_guide_sigma = 0.2  # wider than the refinement's, as a frame has fewer counts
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
    # Where the guide explains little, most of the rest is uptake and not noise. Where it explains much, the
    # image is trusted less than its noise suggests, as a Gaussian is only a rough model of its blur.
    explained_range = (0.1, 0.35)  # little and much
    trust_range = (6.0, 0.4)  # the factor on the counts at each
    faintest_measured = 0.2  # of the median in the body; fainter voxels would swamp the scaled noise
    equivalent_counts_range = (0.05, 1e4)  # in a typical voxel, least and most; for a clean or a ruined image


class BallSearch:
    """The constants of revision 1's PET-only component, which is made of balls. Heights are in mean activities."""

    # The rounds
    rounds = 3  # each fits the tissue again, and little changes after the third
    least_updates = 24  # with fewer, the whole image is so far off that no spot stands out
    likelihood_slack = 1e-3  # for each count; spots that fit worse than this are left out
    settled_growth = 1.12  # hot spots that grew less in a round need no further one

    # The search
    radii = (3.0, 4.0, 5.0, 6.5, 8.5, 11.0, 14.0)  # mm; from the resolution to what the refinement follows
    shell_depths = (6.0, 12.0, 18.0)  # mm; the gradient's noise is judged in shells below the surface
    shell_log_odds = (-12.0, -4.0, -1.0, 0.0)  # lines that graze the body have few counts and wild ratios
    noise_smoothing = 14.0  # mm; a few draws of the noise need pooling to give its variance
    response = 0.6  # the part of a spot's gradient that is left once the tissue has been fitted to the spot
    least_spread = 0.72  # of the counts' own noise, as fitting takes some of it out of the gradient
    least_height = 0.5  # lower spots are left to the tissue
    typical_height = 2.0  # higher ones need more evidence
    prior_log_odds = 2.1  # of a spot anywhere in the body; set to leave lesion-free scans clean
    small_radius = 5.0  # mm; noise mimics smaller spots best
    small_log_odds = 1.5  # taken off for each mm below that radius
    least_evidence = -0.9  # log odds; a peak below it would hardly be shown
    clear_evidence = 10  # log odds; a hot peak above it is worth a further round
    sidelobe = 0.1  # of the strongest peak's evidence; weaker ones wait until that one is in the image
    most_peaks = 32  # bounds the time of a round
    belief_steepness = 2  # a spot fades faster than its probability, to keep noise out

    # A spot's size and height
    smooth_sigma = 9.0  # mm; the tissue takes up what is smoother, so only the rest is fitted
    region = 32.0  # mm; holds the largest ball around any peak
    size_exponent = 2.0  # small lesions are the more common
    sharpness = 2.0  # above 1, so that doubt about a spot's place flattens it less

    # Cold spots
    least_kept = 0.02  # so that the tissue under a cold spot stays in the support
    cold_reach = 2.0  # levelling is complete where the spot has half its depth
    rim = 0.15  # of a spot's depth; shallower voxels stand for its surroundings
    remnant = 0.25  # a structure that keeps less of its contrast than this is taken to be the guide's alone
