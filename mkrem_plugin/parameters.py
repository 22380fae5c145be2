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
