"""The fitted constants, each with its reason. `benchmarks/constants.py` shows what each is worth.

Widths in a guide are in units of its contrast, and other widths are FWHMs in mm. A deviation is that of a field's
prior, as a share of the activity that the field multiplies. A pair is for a slice and for a volume, unless it says
otherwise.
"""


class Constants:
    # Subsets and updates
    counts_per_subset = 20_000  # with fewer, a subset's noise outweighs the speed that it brings
    most_subsets = 8  # each costs a pass of the kernel and the priors
    main_updates = 48  # with momentum the penalised image has settled by then

    # The priors' weights go as the scarcity of counts: (typical / actual counts per voxel) ** exponent.
    typical_counts_per_voxel = 8.0  # where the weights below hold as they stand
    count_exponent = 0.6  # the best weight falls a little faster than the relative noise
    dictionary_weight = (0.004, 0.015)  # weak, as more would print the guide's texture; it ignores the counts
    bowsher_weight = 0.3  # of `map`, which has no kernel to help it
    rdp_weight = 0.03  # without a guide, more would blur the cortex
    rdp_epsilon = 0.01  # of the mean activity; keeps the prior's curvature finite in cold voxels

    # The kernel of MKREM and KREM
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
    # Where the guide explains little, most of the rest is uptake and not noise, so the image is trusted more.
    explained_range = (0.1, 0.35)  # little and much
    faintest_measured = 0.2  # of the median in the body; fainter voxels would swamp the scaled noise
    equivalent_counts_range = (0.05, 1e4)  # in a typical voxel, least and most; for a clean or a ruined image

    # The body's outline
    outline_counts = 2e6  # show it well enough, so of a longer scan only some views are read
    outline_views = 48  # the least that leave no streaks after the pilot's blur

    # The main stage. With more than the typical counts, the dictionary's weight falls as the scarcity does.
    # A further exponent for the graph's weight then. In a volume the graph misjudges a shaded guide.
    graph_fading = (-0.4, 0.2)
    template_updates = 32  # the mixtures and the fields then take up what settles more slowly
    graph_weight = 0.5  # more would spread a finding over all voxels that look like it
    kernel_sigma = (0.04, 0.08)  # the mixtures restore what a wider kernel blurs at a border

    # The passes
    field_iterations = 4  # each projects once, and takes six steps without
    least_field_iterations = 2  # after one, a lesion has only part of its contrast
    # The fields have settled by then, and further adapting would only sharpen noise.
    most_field_iterations = 8

    least_background = 0.005  # of the true counts on a line; the fields need that much

    # Empty places get no fields. With any randoms or scatter, a voxel is pulled by a few percent at most.
    empty_level = 0.25  # of the typical activity
    empty_pull = 0.1  # the share of its activity that one EM step would take

    # Regional uptake: a field for each band of a guide's values
    regional_radius = 10.0  # mm, half the width; uptake and a coil's shading vary over about this length
    regional_sigma = 0.13  # wide enough to pool one tissue, and not two
    regional_deviation = 0.17  # about what one tissue's uptake varies by
    band_spacing = 2.4  # times the kernel's sigma; six bands then span a T1
    most_bands = 7  # each costs time, and more gain nothing
    band_percentiles = (3.0, 90.0)  # of the guide in the body; the outer bands take what lies beyond
    band_floor = 0.2  # of the typical activity, so that a band can rise where the template is cold

    # Voxels that mix tissues
    mixture_bands = 6  # of a guide's values; more follow the noise
    mixture_depths = (8.0, 20.0)  # mm, from scalp to brain, which look alike and take up differently
    mixture_fwhms = (3.5, 7.0, 12.0)  # a voxel itself, and its near and far surroundings
    mixture_feature_weights = (1.0, 3.0, 3.0, 2.0)  # bring the features to about one size
    mixture_deviation = 0.025  # with more, they bend to make up for what the guide lacks
    mixture_misfit = 0.005  # a voxel's variance about them, which no number of counts takes away
    mixture_frequency = 0.8  # radians per mm; the counts tell next to nothing beyond it
    # What a voxel gives each neighbour at the end. It would be 1 / 12 if the counts resolved all detail. A single
    # slice is as a rule simulated on the same flat pixels, and needs none.
    voxel_softening = (0.0, 0.03)

    # The PET-only component
    surroundings_fwhm = 12.0  # a finding is measured against the template's mean over this width
    # Of the typical activity, so that a finding can appear where the template has none.
    coldest_surroundings = 0.05
    change_fwhm = 4.0  # the change to the template is judged at about a scanner's resolution
    focus_fwhm = 8.0  # of the factor that follows a focus along its tissue
    focus_deviations = (0.09, 0.13)  # with less, a faint focus keeps less than in OSEM
    focus_scarcities = (0.3, 1.0)  # of the counts, at which those two hold
    # The variance grows by this times the squared change, so that a clear focus is not shrunk.
    focus_feedback = 1.0
    most_focus_change = 0.2  # larger changes are left to the outline, as the factor would ring inside them
    outline_fwhm = 3.0  # of the field that takes any shape; a finer one would hold only noise
    outline_step = 0.14  # the deviation of its change over 2 mm, where it is flat
    outline_knee = 0.02  # larger steps loosen the prior
    outline_power = 0.75  # 0.5 is total variation, which shrinks an edge; 1 would let noise make edges
    point_fwhm = 4.0  # of the field for hot spots at the limit of resolution, such as a metastasis
    point_threshold = 3.0  # standard deviations of the change's detail, beyond which that field is let in
    # Times the change in the surroundings is taken off, to keep it out of a large lesion.
    point_isolation = 2.0
    # Its variance over the squared excess; such a spot is far higher than it first looks.
    point_feedback = 8.0
    # Mean voxel sizes in mm, and the share of that feedback at each. A coarse voxel holds a whole spot, which thus
    # looks higher, and the full feedback would turn noise into hot voxels.
    coarse_voxels, coarse_point_feedback = (2.5, 3.5), (1.0, 0.25)
    most_point_variance = 9.0  # bounds that feedback where the counts do not
    fluctuation_fwhm = (70.0, 24.0)  # in a slice and a volume; holds enough resolution cells to measure it
    # Of its surroundings, for the fields and for all that voxels have beyond their like: noise stays below the first,
    # and regional uptake below the second.
    clear_finding_range, clear_excess_range = (0.15, 0.35), (0.3, 0.55)
    significance_fwhm = 8.0  # about the smallest focus that noise lets a reader see

    # Lesions of high contrast, each within its own contour
    # Of a fit without the PET-only component, whose misfit shows a hot lesion more clearly than the template's does.
    healthy_iterations = 2  # the mixtures join in the second
    # What that fit leaves of a large lesion can pass for a small one. A slice has too few counts to tell their sizes.
    large_lesion_veto = (0, 1)
    contour_test_fwhms = (5.0, 9.0)  # of the matched filters; larger lesions pass these too
    contour_background_fwhm = 24.0  # what is smoother is regional uptake, and is kept out of the test
    # Standard deviations above the highest that noise reaches: none to all.
    contour_evidence_range = (-0.2, 1.0)
    contour_reach = -1.2  # the same at a lesion's farthest voxels; with less it merges with noise nearby
    contour_fwhm = 7.0  # of a typical lesion, for the Wiener filter that shows its shape
    contour_deviation = (0.42, 0.25)  # the same, in a slice and a volume; more gives a ragged contour
    # Its peak over that image's noise, which would break a lower one into pieces; in a slice and a volume.
    contour_clarity_ranges = ((2.5, 3.8), (4.5, 6.5))
    # Its peak over its surroundings; the other fields follow fainter ones.
    contour_contrast_range = (0.5, 0.8)
    contour_level_fwhm = 40.0  # its height is measured from the mean over this width
    contour_height_range = (0.35, 0.65)  # of its peak, from outside to inside; the filter rounds its edge
    # In mm, root mean square; a larger lesion is not flat, and shows its outline.
    contour_radius_range = (7.5, 6.0)
    free_contrast_range = (0.4, 0.8)  # of such a larger lesion, for the outline to be freed there
    outline_freedom = 2.0  # what that adds to the outline's steps, in multiples of them
    lesion_fwhm, lesion_deviation = 20.0, 1.5  # of the field inside: nearly flat, and of any height

    # Hot islands that the template has from the guide
    island_surroundings_fwhm = 16.0  # an island stands out from the template's mean over this width
    island_threshold = (0.15, 0.08)  # by this share of that mean, and at least this of the typical activity
    island_diameters = (4.0, 16.0)  # mm; the counts cannot judge smaller ones, and the fields take off larger
    island_unevenness = 0.8  # of its surroundings, over its height; with more it is part of something larger
    coldest_island_level = 0.1  # of the typical activity; an island in fluid or air is left alone
    # The log-likelihood ratio against an island, from keeping all of it to none. Most islands are true.
    island_evidence_range = (0.0, 3.0)

    # Enhancement of a reconstructed image
    trust_range = (6.0, 1.2)  # the fields follow what the guide does not explain, so not all of that is noise
    # A filter has weakened a small focus. With less trust the error is lower, but it keeps less than in the input.
    filtered_trust_range = (6.0, 2.0)
    # Of the typical value, added to it; an image's noise hardly follows its values.
    enhancement_noise_floor = 3.0
    # The guide cannot tell a smooth tracer from a blurred one. The grain of a reconstruction's noise can.
    fwhm_per_grain = 0.75  # as in OSEM with a resolution model; other images are blurred more, which is safe
    widest_grain = 12.0  # mm; an image that seems smoother has no noise to go by
    least_grain = 4.0  # mm; finer noise has met no filter, and tells nothing
    widest_scanner_fwhm = 6.0  # mm; the most blur that leaves no trace in the grain
    fwhm_doubts = (0.1, 0.4)  # without and with a grain; they draw the estimated blur toward the typical one

    # How far the guide's detail is trusted
    guidance_fwhm = 6.0  # what is finer than this comes from the guide, and not from the counts
    guidance_classes = 16  # bins of the guide's values, from which its detail is predicted
    guidance_range = (0.2, 0.8)  # of that detail seen in the counts: from none of it kept to all of it
    guidance_doubt = 2.0  # standard errors in the guide's favour, so that few counts do not discard it

    # Voxels finer than the scanner's lines
    # Of the lines' spacing; smaller voxels are filled in from the guide at the end.
    finest_working_voxel = 0.7
    coarsest_working_voxel = 2.1  # mm; the guide's edges need this, however far apart the lines lie
    # Over which the PET's contrast is compared with the guide's, to scale that detail.
    detail_gain_fwhm = 10.0

    # Fine alignment
    coarsest_aligned_voxel = 5.0  # mm; larger voxels mix the tissues so much that a false move can fit better
    alignment_classes = 10  # shades of the guide; enough for the tissues and their mixtures
    alignment_blur = 7.5  # about the resolution of a first unguided image
    alignment_band = (3.0, 12.0)  # finer detail is noise, and coarser does not follow the guide
    # In mm; parts of the body this far apart err independently, and so give the move's error.
    alignment_block = 30.0
    least_move = 0.25  # mm on average; a smaller move gains less than resampling the guide loses
    least_move_in_a_slice = 1.5  # mm; a slice has so few counts that noise alone gives moves up to this
    most_move = 12.0  # mm on average; a fit that ends further off has lost its way
    most_turn = 10.0  # degrees; the same, as for a round body that any turn fits
    move_significance = 6.0  # standard errors
    sure_alignment_counts = 2e6  # with fewer, noise passes all those tests, and the likelihood must agree
    least_move_evidence = 10.0  # its log ratio; a true 2 mm gives about 100 in a slice of 64,000 counts
    slice_move_significance = 10.0  # where that is not asked; a slice has few blocks to judge its error by
    # Of the explained variance, for each mm squared; true moves gain 0.01 or more.
    least_alignment_gain = 0.005
    alignment_gain_range = (1.0, 3.0)  # mm; the gain is asked to grow with the move only between these
    least_aligned_explained = 0.1  # of the detail's variance; a guide that explains less cannot be placed
