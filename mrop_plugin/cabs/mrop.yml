# Written by `make generate` from the commands' option declarations: do not edit.
cabs:
  mrop.check:
    name: mrop_check
    info: Say whether it is safe to delete the sets, and if not, what the archives have lost.
    command: mrop check
    inputs:
      inputs:
        info: Archives, and the Measurement Sets that they are to replace.
        dtype: List[URI]
        required: true
        policies:
          positional: true
          repeat: list
      model:
        info: 'The prefix of an imaging run, or FITS images in Jy/pixel, as for predict. Default:
          it images each archive first.'
        dtype: List[URI]
        must_exist: false
        policies:
          repeat: repeat
      gains:
        info: The PREFIX-gains.npz of selfcal, to calibrate the data by.
        dtype: File
      out:
        info: 'Prefix of the picture, PREFIX-check.png. Default: the first archive''s.'
        dtype: str
      spw:
        info: Spectral windows and channels as in CASA, such as 0~3,5:10~50;60~63.
        dtype: str
      scan:
        info: Scans as in CASA, such as 1,3~7.
        dtype: str
      antenna:
        info: Antennas and baselines as in CASA, such as !A05 or ea01&ea02;ea03.
        dtype: str
      timerange:
        info: Times in UTC as in CASA, such as 2024/03/01/09:14:00~09:54:00 or >22:00:00. A ! in front
          leaves them out.
        dtype: str
      data-column:
        info: 'Column to read. Default: CORRECTED_DATA if it is there, else DATA.'
        dtype: str
      field:
        info: Field, by name or number. Needed if there are several. Fields with several centres,
          such as '*' or 2~24, are a mosaic.
        dtype: str
      uvrange:
        info: Baseline lengths as in CASA, such as 0~5km or >2klambda.
        dtype: str
      stokes:
        info: 'Stokes planes: I, IQUV, or any others of those, such as QU. Default: I; or to image
          an archive, all that it keeps.'
        dtype: str
      threads:
        info: 'Threads to use. Default: all usable cores.'
        dtype: int
      memory:
        info: Budget for blocks and caches, such as 500MB.
        dtype: str
        default: 2GB
    outputs:
      picture:
        info: The path of the picture.
        dtype: str
        required: false
    management:
      wranglers:
        '^Warning: ':
        - SEVERITY:WARNING
        ^Picture +(.+):
        - PARSE_OUTPUT:picture:1:str
        '^Error: (?P<cause>.*)':
        - ERROR:{cause}
  mrop.compress:
    name: mrop_compress
    info: Compress Measurement Sets into one archive, which is enough to image them.
    command: mrop compress
    inputs:
      ms:
        info: Measurement Sets or UVFITS files, of one field or mosaic.
        dtype: List[MS]
        required: true
        policies:
          positional: true
          repeat: list
      size:
        info: 'Pixels a side; even. auto covers the primary beam to its first null, at the lowest
          frequency. Default: 256.'
        dtype: Union[int, str]
      cell:
        info: 'Pixel size, such as 4arcsec (also asec, mas, arcmin, deg; a bare number is arcsec).
          Default: a super-resolution of 1.5.'
        dtype: str
      centre:
        info: 'The image''s centre, such as ''12h01m53s -18d52m01s'', or in degrees ''180.47 -18.867''.
          Default: the phase centre.'
        dtype: str
      sensing:
        info: 'Sensing model: auto, mrop, crop, irop, gaussian, averaged, bda, subsampled, dirty,
          classical, or one that a plugin adds. Default: auto, which is averaged or mrop, whichever
          is smaller at a noise factor of 1.05 or at the size that you give.'
        dtype: str
      measurements:
        info: 'D, the complex numbers to keep for each band. Default: chosen by auto, or else the
          number of pixels.'
        dtype: int
      max-noise:
        info: Choose the smallest D whose noise factor is at most this.
        dtype: float
      quantise:
        info: 'Round each measurement to steps of this many of its standard deviations; 0 keeps floats.
          Default: 0.5, which adds 1% to the noise.'
        dtype: float
      projections:
        info: P, the projections of each batch.
        dtype: int
      modulations:
        info: M, the modulations of mrop; D = P × M.
        dtype: int
      modulation:
        info: 'How mrop sums batches. Dense, with --average 0, is the paper''s. Default: sparse.'
        dtype: str
        choices:
        - sparse
        - dense
      average:
        info: 'For mrop and averaged: join the samples of a baseline that lie within this many uv
          cells of each other; 0 for none. Default: 0.5.'
        dtype: float
      max-interval:
        info: 'No bin lasts longer, such as 60s, so that selfcal can solve for gains that often. Default:
          no limit.'
        dtype: str
      normalise-batches:
        info: 'For crop: scale each batch''s weights to equal noise, as the paper does.'
        dtype: bool
        default: false
      seed:
        info: 'Seed of the random numbers. Default: 0.'
        dtype: int
      weighting:
        info: 'Imaging weights. Default: briggs.'
        dtype: str
        choices:
        - briggs
        - uniform
        - natural
      robust:
        info: 'Briggs''s robustness. Default: 0.'
        dtype: float
      weight-grid:
        info: 'Count the density of samples in cells this many times narrower than a uv cell. Default:
          1.'
        dtype: int
      spw:
        info: Spectral windows and channels as in CASA, such as 0~3,5:10~50;60~63.
        dtype: str
      scan:
        info: Scans as in CASA, such as 1,3~7.
        dtype: str
      antenna:
        info: Antennas and baselines as in CASA, such as !A05 or ea01&ea02;ea03.
        dtype: str
      timerange:
        info: Times in UTC as in CASA, such as 2024/03/01/09:14:00~09:54:00 or >22:00:00. A ! in front
          leaves them out.
        dtype: str
      data-column:
        info: 'Column to read. Default: CORRECTED_DATA if it is there, else DATA.'
        dtype: str
      field:
        info: Field, by name or number. Needed if there are several. Fields with several centres,
          such as '*' or 2~24, are a mosaic.
        dtype: str
      uvrange:
        info: Baseline lengths as in CASA, such as 0~5km or >2klambda.
        dtype: str
      stokes:
        info: 'Stokes planes: I, IQUV, or any others of those, such as QU. Default: I; or to image
          an archive, all that it keeps.'
        dtype: str
      clip:
        info: 'Leave out samples that lie this many standard deviations from their neighbours in time
          and frequency; 6 is usual. Default: count them, and keep them.'
        dtype: float
      bands:
        info: 'Split the selected channels into this many sub-bands, each with its own measurements
          and image. Default: 1.'
        dtype: int
      cube:
        info: Keep every channel, averaging only in time. Each product of image is then one FITS cube.
          An archive remembers it.
        dtype: bool
        default: false
      frame:
        info: 'Put a cube''s channels in this frame, for each time. Default: the set''s own.'
        dtype: str
        choices:
        - lsrk
        - bary
      rest-frequency:
        info: 'Of a cube''s line, such as 1420.405752MHz. Default: what the set''s SOURCE table says.'
        dtype: str
      threads:
        info: 'Threads to use. Default: all usable cores.'
        dtype: int
      memory:
        info: Budget for blocks and caches, such as 500MB.
        dtype: str
        default: 2GB
      scheduler:
        info: Address of a dask.distributed scheduler to run on.
        dtype: str
      resume:
        info: Go on from the partitions that an interrupted run made.
        dtype: bool
        default: false
      overwrite:
        info: Replace the output if it exists.
        dtype: bool
        default: false
    outputs:
      out:
        info: The archive to write, such as obs.mrop.
        dtype: File
        must_exist: true
        required: true
      noise-factor:
        info: The archive's noise factor.
        dtype: float
        required: false
    management:
      wranglers:
        '^Warning: ':
        - SEVERITY:WARNING
        ^Noise factor +([\d.]+):
        - PARSE_OUTPUT:noise-factor:1:float
        '^Error: (?P<cause>.*)':
        - ERROR:{cause}
  mrop.export:
    name: mrop_export
    info: Write an archive as a Measurement Set that other imagers read.
    command: mrop export
    inputs:
      archive:
        info: The archive.
        dtype: File
        required: true
        policies:
          positional: true
      model:
        info: The prefix of an imaging run, or FITS images in Jy/pixel, as for predict. Without it,
          sources far from the centre are smeared.
        dtype: List[URI]
        must_exist: false
        policies:
          repeat: repeat
      subtract:
        info: 'A model to take out of the data first: the prefix of an imaging run, or FITS images
          in Jy/pixel, as for predict.'
        dtype: List[URI]
        must_exist: false
        policies:
          repeat: repeat
      gains:
        info: The PREFIX-gains.npz of selfcal, to calibrate the data by.
        dtype: File
      spw:
        info: Spectral windows and channels as in CASA, such as 0~3,5:10~50;60~63.
        dtype: str
      scan:
        info: Scans as in CASA, such as 1,3~7.
        dtype: str
      antenna:
        info: Antennas and baselines as in CASA, such as !A05 or ea01&ea02;ea03.
        dtype: str
      timerange:
        info: Times in UTC as in CASA, such as 2024/03/01/09:14:00~09:54:00 or >22:00:00. A ! in front
          leaves them out.
        dtype: str
      skip-damaged:
        info: Leave out the partitions of an archive that are damaged, and warn.
        dtype: bool
        default: false
      threads:
        info: 'Threads to use. Default: all usable cores.'
        dtype: int
      memory:
        info: Budget for blocks and caches, such as 500MB.
        dtype: str
        default: 2GB
      overwrite:
        info: Replace the output if it exists.
        dtype: bool
        default: false
    outputs:
      out:
        info: The Measurement Set to write, such as again.ms.
        dtype: MS
        must_exist: true
        required: true
    management:
      wranglers:
        '^Warning: ':
        - SEVERITY:WARNING
        '^Error: (?P<cause>.*)':
        - ERROR:{cause}
  mrop.image:
    name: mrop_image
    info: Reconstruct the sky with uSARA, and write FITS images and a summary picture.
    command: mrop image
    inputs:
      inputs:
        info: Archives of one field or mosaic, or Measurement Sets.
        dtype: List[URI]
        required: true
        policies:
          positional: true
          repeat: list
      out:
        info: 'Prefix of the files: PREFIX-image.fits, and so on.'
        dtype: str
        required: true
      dirty-only:
        info: Write only the dirty image and the PSF.
        dtype: bool
        default: false
      against:
        info: The Measurement Set that the archive was made from (repeat for several). Writes the
          model's residual against it as PREFIX-against.fits, and warns of what `check` would find.
        dtype: List[MS]
        policies:
          repeat: repeat
      resume:
        info: Go on from an interrupted run's last cycle.
        dtype: bool
        default: false
      mask:
        info: A FITS image on the same grid. Where it is 0 or blank, so is the model. It may have
          a plane for each Stokes parameter.
        dtype: File
      taper:
        info: Weight down the long baselines, as a Gaussian beam of this full width at half maximum
          would; such as 15arcsec.
        dtype: str
      terms:
        info: 'Terms of the sky''s spectrum, for all bands at once; 0 solves each band alone, as lines
          need. Default: 0 up to a fractional bandwidth of 10%, else as many as the sky needs.'
        dtype: int
      continuum:
        info: Take a continuum of this polynomial order out of a cube, and write it as PREFIX-continuum-image.fits
          and so on. It finds the channels that have no line.
        dtype: int
      primary-beam:
        info: auto for the telescope's own, or a FITS image. Also writes PREFIX-pb.fits and PREFIX-pbcor.fits,
          and corrects the spectral index.
        dtype: str
      gains:
        info: The PREFIX-gains.npz of selfcal, to calibrate the data by.
        dtype: File
      subtract:
        info: 'A model to take out of the data first: the prefix of an imaging run, or FITS images
          in Jy/pixel, as for predict.'
        dtype: List[URI]
        must_exist: false
        policies:
          repeat: repeat
      reweight:
        info: Weight down the bins whose residuals show bad data, image again, and name the worst
          antennas, times and frequencies.
        dtype: bool
        default: false
      no-outside:
        info: Do not model sources beyond the image. Otherwise they are looked for when errors limit
          it.
        dtype: bool
        default: false
      no-picture:
        info: Draw no picture, which saves about a second.
        dtype: bool
        default: false
      skip-damaged:
        info: Leave out the partitions of an archive that are damaged, and warn.
        dtype: bool
        default: false
      signed:
        info: Let the sky be negative too, as for absorption.
        dtype: bool
        default: false
      plain:
        info: 'uSARA as the paper states it: pixels only, and the noise''s threshold.'
        dtype: bool
        default: false
      reg-scale:
        info: Scales every threshold. Higher is smoother.
        dtype: float
        default: 1.0
      tolerance:
        info: Stop when a major cycle changes the model by less than this.
        dtype: float
        default: 0.004
      max-cycles:
        info: The most major cycles.
        dtype: int
        default: 40
      minor-iterations:
        info: Iterations with the PSF in each major cycle.
        dtype: int
        default: 100
      prox-tolerance:
        info: Leave the prox when a step changes it by less.
        dtype: float
        default: 0.0001
      prox-iterations:
        info: The most steps of the prox in each iteration.
        dtype: int
        default: 1
      size:
        info: 'Pixels a side; even. auto covers the primary beam to its first null, at the lowest
          frequency. Default: 256.'
        dtype: Union[int, str]
      cell:
        info: 'Pixel size, such as 4arcsec (also asec, mas, arcmin, deg; a bare number is arcsec).
          Default: a super-resolution of 1.5.'
        dtype: str
      centre:
        info: 'The image''s centre, such as ''12h01m53s -18d52m01s'', or in degrees ''180.47 -18.867''.
          Default: the phase centre.'
        dtype: str
      sensing:
        info: 'Sensing model: auto, mrop, crop, irop, gaussian, averaged, bda, subsampled, dirty,
          classical, or one that a plugin adds. Default: auto, which is averaged or mrop, whichever
          is smaller at a noise factor of 1.05 or at the size that you give.'
        dtype: str
      measurements:
        info: 'D, the complex numbers to keep for each band. Default: chosen by auto, or else the
          number of pixels.'
        dtype: int
      max-noise:
        info: Choose the smallest D whose noise factor is at most this.
        dtype: float
      quantise:
        info: 'Round each measurement to steps of this many of its standard deviations; 0 keeps floats.
          Default: 0.5, which adds 1% to the noise.'
        dtype: float
      projections:
        info: P, the projections of each batch.
        dtype: int
      modulations:
        info: M, the modulations of mrop; D = P × M.
        dtype: int
      modulation:
        info: 'How mrop sums batches. Dense, with --average 0, is the paper''s. Default: sparse.'
        dtype: str
        choices:
        - sparse
        - dense
      average:
        info: 'For mrop and averaged: join the samples of a baseline that lie within this many uv
          cells of each other; 0 for none. Default: 0.5.'
        dtype: float
      max-interval:
        info: 'No bin lasts longer, such as 60s, so that selfcal can solve for gains that often. Default:
          no limit.'
        dtype: str
      normalise-batches:
        info: 'For crop: scale each batch''s weights to equal noise, as the paper does.'
        dtype: bool
        default: false
      seed:
        info: 'Seed of the random numbers. Default: 0.'
        dtype: int
      weighting:
        info: 'Imaging weights. Default: briggs.'
        dtype: str
        choices:
        - briggs
        - uniform
        - natural
      robust:
        info: 'Briggs''s robustness. Default: 0.'
        dtype: float
      weight-grid:
        info: 'Count the density of samples in cells this many times narrower than a uv cell. Default:
          1.'
        dtype: int
      spw:
        info: Spectral windows and channels as in CASA, such as 0~3,5:10~50;60~63.
        dtype: str
      scan:
        info: Scans as in CASA, such as 1,3~7.
        dtype: str
      antenna:
        info: Antennas and baselines as in CASA, such as !A05 or ea01&ea02;ea03.
        dtype: str
      timerange:
        info: Times in UTC as in CASA, such as 2024/03/01/09:14:00~09:54:00 or >22:00:00. A ! in front
          leaves them out.
        dtype: str
      data-column:
        info: 'Column to read. Default: CORRECTED_DATA if it is there, else DATA.'
        dtype: str
      field:
        info: Field, by name or number. Needed if there are several. Fields with several centres,
          such as '*' or 2~24, are a mosaic.
        dtype: str
      uvrange:
        info: Baseline lengths as in CASA, such as 0~5km or >2klambda.
        dtype: str
      stokes:
        info: 'Stokes planes: I, IQUV, or any others of those, such as QU. Default: I; or to image
          an archive, all that it keeps.'
        dtype: str
      clip:
        info: 'Leave out samples that lie this many standard deviations from their neighbours in time
          and frequency; 6 is usual. Default: count them, and keep them.'
        dtype: float
      bands:
        info: 'Split the selected channels into this many sub-bands, each with its own measurements
          and image. Default: 1.'
        dtype: int
      cube:
        info: Keep every channel, averaging only in time. Each product of image is then one FITS cube.
          An archive remembers it.
        dtype: bool
        default: false
      frame:
        info: 'Put a cube''s channels in this frame, for each time. Default: the set''s own.'
        dtype: str
        choices:
        - lsrk
        - bary
      rest-frequency:
        info: 'Of a cube''s line, such as 1420.405752MHz. Default: what the set''s SOURCE table says.'
        dtype: str
      threads:
        info: 'Threads to use. Default: all usable cores.'
        dtype: int
      memory:
        info: Budget for blocks and caches, such as 500MB.
        dtype: str
        default: 2GB
      scheduler:
        info: Address of a dask.distributed scheduler to run on.
        dtype: str
      overwrite:
        info: 'No effect: images are always replaced.'
        dtype: bool
        default: false
    outputs:
      mfs-dirty:
        category: Hidden
        dtype: File
        implicit: ="{current.out}-MFS-dirty.fits"
        must_exist: false
        path_policies:
          remove_if_exists: true
      mfs-psf:
        category: Hidden
        dtype: File
        implicit: ="{current.out}-MFS-psf.fits"
        must_exist: false
        path_policies:
          remove_if_exists: true
      only-dirty:
        category: Hidden
        dtype: File
        implicit: ="{current.out}-dirty.fits"
        must_exist: false
        path_policies:
          remove_if_exists: true
      stem:
        category: Hidden
        dtype: str
        implicit: =IF(EXISTS(current.mfs-dirty) or EXISTS(current.mfs-psf), "{current.out}-MFS", current.out)
      band-stems:
        category: Hidden
        dtype: str
        implicit: =IF(current.stem == current.out, current.out, "{current.out}-[0-9][0-9][0-9][0-9]")
      letter:
        category: Hidden
        dtype: str
        implicit: =CASES(EXISTS("{current.stem}-dirty.fits"), "", EXISTS("{current.stem}-I-dirty.fits"),
          "-I", EXISTS("{current.stem}-Q-dirty.fits"), "-Q", EXISTS("{current.stem}-U-dirty.fits"),
          "-U", EXISTS("{current.stem}-V-dirty.fits"), "-V", "")
      letters:
        category: Hidden
        dtype: str
        implicit: =IF(current.letter == "", "", "-[IQUV]")
      dirty:
        info: The dirty image; MFS for several bands.
        dtype: File
        implicit: ="{current.stem}{current.letter}-dirty.fits"
        must_exist: true
      psf:
        info: The PSF; MFS for several bands.
        dtype: File
        implicit: ="{current.stem}-psf.fits"
        must_exist: true
      model:
        info: The model; MFS for several bands.
        dtype: File
        implicit: =IF(current.dirty-only, UNSET, "{current.stem}{current.letter}-model.fits", UNSET)
        must_exist: true
      residual:
        info: The residual; MFS for several bands.
        dtype: File
        implicit: =IF(current.dirty-only, UNSET, "{current.stem}{current.letter}-residual.fits", UNSET)
        must_exist: true
      image:
        info: The restored image; MFS for several bands.
        dtype: File
        implicit: =IF(current.dirty-only, UNSET, "{current.stem}{current.letter}-image.fits", UNSET)
        must_exist: true
      noise:
        info: The local noise, but for a cube; MFS for several bands.
        dtype: File
        implicit: =IF(current.dirty-only, UNSET, "{current.stem}{current.letter}-noise.fits", UNSET)
        must_exist: false
      continuum-image:
        info: The restored continuum of a cube, if it was taken out.
        dtype: File
        implicit: =IF(current.dirty-only, UNSET, "{current.out}-continuum{current.letter}-image.fits",
          UNSET)
        must_exist: false
      models:
        info: The model of each band and Stokes plane, for predict.
        dtype: List[File]
        implicit: =IF(current.dirty-only, UNSET, GLOB("{current.band-stems}{current.letters}-model.fits"),
          UNSET)
        must_exist: true
      sources:
        info: Each band's points, as a source list in WSClean's format.
        dtype: List[File]
        implicit: =IF(current.dirty-only, UNSET, GLOB("{current.band-stems}-sources.txt"), UNSET)
        must_exist: false
      catalogue:
        info: The points with their errors, as a table for astropy, unless bands are solved alone.
        dtype: File
        implicit: =IF(current.dirty-only, UNSET, "{current.out}-sources.ecsv", UNSET)
        must_exist: false
      outside:
        info: The models of the sources outside the image, if any were found.
        dtype: File
        implicit: =IF(current.dirty-only, UNSET, "{current.out}-outside.fits", UNSET)
        must_exist: false
      pbcor:
        info: The restored image over the primary beam; MFS for several bands.
        dtype: File
        implicit: =IF(current.dirty-only, UNSET, IFSET(current.primary-beam, "{current.stem}{current.letter}-pbcor.fits"),
          UNSET)
        must_exist: true
      alpha:
        info: The spectral index, if the sky has two terms or more.
        dtype: File
        implicit: =IF(current.dirty-only, UNSET, "{current.out}-alpha.fits", UNSET)
        must_exist: false
      polint:
        info: The polarised intensity, if Q and U are imaged; MFS for several bands.
        dtype: File
        implicit: =IF(current.dirty-only, UNSET, "{current.stem}-polint.fits", UNSET)
        must_exist: false
      against-residual:
        info: The residual against the uncompressed data; MFS for several bands.
        dtype: File
        implicit: =IFSET(current.against, "{current.stem}{current.letter}-against.fits")
        must_exist: true
      summary:
        info: The summary picture.
        dtype: File
        implicit: =IF(current.no-picture, UNSET, "{current.out}-summary.png", UNSET)
        must_exist: true
    management:
      wranglers:
        '^Warning: ':
        - SEVERITY:WARNING
        '^Error: (?P<cause>.*)':
        - ERROR:{cause}
  mrop.plan:
    name: mrop_plan
    info: Tabulate archive size against noise for a range of D, and recommend one.
    command: mrop plan
    inputs:
      ms:
        info: Measurement Sets or UVFITS files, of one field or mosaic.
        dtype: List[MS]
        required: true
        policies:
          positional: true
          repeat: list
      size:
        info: 'Pixels a side; even. auto covers the primary beam to its first null, at the lowest
          frequency. Default: 256.'
        dtype: Union[int, str]
      cell:
        info: 'Pixel size, such as 4arcsec (also asec, mas, arcmin, deg; a bare number is arcsec).
          Default: a super-resolution of 1.5.'
        dtype: str
      centre:
        info: 'The image''s centre, such as ''12h01m53s -18d52m01s'', or in degrees ''180.47 -18.867''.
          Default: the phase centre.'
        dtype: str
      sensing:
        info: 'Sensing model: auto, mrop, crop, irop, gaussian, averaged, bda, subsampled, dirty,
          classical, or one that a plugin adds. Default: auto, which is averaged or mrop, whichever
          is smaller at a noise factor of 1.05 or at the size that you give.'
        dtype: str
      measurements:
        info: 'D, the complex numbers to keep for each band. Default: chosen by auto, or else the
          number of pixels.'
        dtype: int
      max-noise:
        info: Choose the smallest D whose noise factor is at most this.
        dtype: float
      quantise:
        info: 'Round each measurement to steps of this many of its standard deviations; 0 keeps floats.
          Default: 0.5, which adds 1% to the noise.'
        dtype: float
      modulation:
        info: 'How mrop sums batches. Dense, with --average 0, is the paper''s. Default: sparse.'
        dtype: str
        choices:
        - sparse
        - dense
      average:
        info: 'For mrop and averaged: join the samples of a baseline that lie within this many uv
          cells of each other; 0 for none. Default: 0.5.'
        dtype: float
      max-interval:
        info: 'No bin lasts longer, such as 60s, so that selfcal can solve for gains that often. Default:
          no limit.'
        dtype: str
      seed:
        info: 'Seed of the random numbers. Default: 0.'
        dtype: int
      weighting:
        info: 'Imaging weights. Default: briggs.'
        dtype: str
        choices:
        - briggs
        - uniform
        - natural
      robust:
        info: 'Briggs''s robustness. Default: 0.'
        dtype: float
      weight-grid:
        info: 'Count the density of samples in cells this many times narrower than a uv cell. Default:
          1.'
        dtype: int
      spw:
        info: Spectral windows and channels as in CASA, such as 0~3,5:10~50;60~63.
        dtype: str
      scan:
        info: Scans as in CASA, such as 1,3~7.
        dtype: str
      antenna:
        info: Antennas and baselines as in CASA, such as !A05 or ea01&ea02;ea03.
        dtype: str
      timerange:
        info: Times in UTC as in CASA, such as 2024/03/01/09:14:00~09:54:00 or >22:00:00. A ! in front
          leaves them out.
        dtype: str
      data-column:
        info: 'Column to read. Default: CORRECTED_DATA if it is there, else DATA.'
        dtype: str
      field:
        info: Field, by name or number. Needed if there are several. Fields with several centres,
          such as '*' or 2~24, are a mosaic.
        dtype: str
      uvrange:
        info: Baseline lengths as in CASA, such as 0~5km or >2klambda.
        dtype: str
      stokes:
        info: 'Stokes planes: I, IQUV, or any others of those, such as QU. Default: I; or to image
          an archive, all that it keeps.'
        dtype: str
      clip:
        info: 'Leave out samples that lie this many standard deviations from their neighbours in time
          and frequency; 6 is usual. Default: count them, and keep them.'
        dtype: float
      bands:
        info: 'Split the selected channels into this many sub-bands, each with its own measurements
          and image. Default: 1.'
        dtype: int
      cube:
        info: Keep every channel, averaging only in time. Each product of image is then one FITS cube.
          An archive remembers it.
        dtype: bool
        default: false
      frame:
        info: 'Put a cube''s channels in this frame, for each time. Default: the set''s own.'
        dtype: str
        choices:
        - lsrk
        - bary
      rest-frequency:
        info: 'Of a cube''s line, such as 1420.405752MHz. Default: what the set''s SOURCE table says.'
        dtype: str
      threads:
        info: 'Threads to use. Default: all usable cores.'
        dtype: int
      memory:
        info: Budget for blocks and caches, such as 500MB.
        dtype: str
        default: 2GB
      scheduler:
        info: Address of a dask.distributed scheduler to run on.
        dtype: str
    outputs:
      recommended-sensing:
        info: The model to use.
        dtype: str
        required: false
      recommended-measurements:
        info: The D to use. Unset for a model of fixed size, so refer to it with IFSET.
        dtype: int
        required: false
    management:
      wranglers:
        '^Warning: ':
        - SEVERITY:WARNING
        ^Recommended +--sensing (\S+):
        - PARSE_OUTPUT:recommended-sensing:1:str
        ^Recommended +--sensing \S+ --measurements (\d+):
        - PARSE_OUTPUT:recommended-measurements:1:int
        '^Error: (?P<cause>.*)':
        - ERROR:{cause}
  mrop.predict:
    name: mrop_predict
    info: Write a model image's visibilities into a Measurement Set.
    command: mrop predict
    inputs:
      ms:
        info: The Measurement Set to write into.
        dtype: MS
        writable: true
        required: true
        policies:
          positional: true
      model:
        info: FITS images in Jy/pixel, one for each band and Stokes plane; or the prefix of PREFIX-model.fits,
          or of PREFIX-0000-Q-model.fits and so on.
        dtype: List[URI]
        must_exist: false
        required: true
        policies:
          repeat: repeat
      column:
        info: The column to write.
        dtype: str
        default: MODEL_DATA
      field:
        info: Field, by name or number. Needed if there are several. Fields with several centres,
          such as '*' or 2~24, are a mosaic.
        dtype: str
      threads:
        info: 'Threads to use. Default: all usable cores.'
        dtype: int
      overwrite:
        info: Replace the field's rows of the column if it exists.
        dtype: bool
        default: false
    outputs: {}
    management:
      wranglers:
        '^Warning: ':
        - SEVERITY:WARNING
        '^Error: (?P<cause>.*)':
        - ERROR:{cause}
  mrop.selfcal:
    name: mrop_selfcal
    info: Image and solve for the antennas' gains in turn, and write the images and the gains.
    command: mrop selfcal
    inputs:
      inputs:
        info: Archives of one field or mosaic, or Measurement Sets.
        dtype: List[URI]
        required: true
        policies:
          positional: true
          repeat: list
      out:
        info: 'Prefix of the files: PREFIX-image.fits, and so on.'
        dtype: str
        required: true
      against:
        info: The Measurement Set that the archive was made from (repeat for several). Writes the
          model's residual against it as PREFIX-against.fits, and warns of what `check` would find.
        dtype: List[MS]
        policies:
          repeat: repeat
      resume:
        info: Go on from an interrupted run's last cycle.
        dtype: bool
        default: false
      mask:
        info: A FITS image on the same grid. Where it is 0 or blank, so is the model. It may have
          a plane for each Stokes parameter.
        dtype: File
      taper:
        info: Weight down the long baselines, as a Gaussian beam of this full width at half maximum
          would; such as 15arcsec.
        dtype: str
      terms:
        info: 'Terms of the sky''s spectrum, for all bands at once; 0 solves each band alone, as lines
          need. Default: 0 up to a fractional bandwidth of 10%, else as many as the sky needs.'
        dtype: int
      primary-beam:
        info: auto for the telescope's own, or a FITS image. Also writes PREFIX-pb.fits and PREFIX-pbcor.fits,
          and corrects the spectral index.
        dtype: str
      gains:
        info: The PREFIX-gains.npz of selfcal, to calibrate the data by.
        dtype: File
      reweight:
        info: Weight down the bins whose residuals show bad data, image again, and name the worst
          antennas, times and frequencies.
        dtype: bool
        default: false
      no-outside:
        info: Do not model sources beyond the image. Otherwise they are looked for when errors limit
          it.
        dtype: bool
        default: false
      no-picture:
        info: Draw no picture, which saves about a second.
        dtype: bool
        default: false
      skip-damaged:
        info: Leave out the partitions of an archive that are damaged, and warn.
        dtype: bool
        default: false
      start-model:
        info: 'The sky to solve the first phases on: the prefix of an imaging run, or FITS images
          in Jy/pixel, as for predict. Default: the archive''s own first image.'
        dtype: List[URI]
        must_exist: false
        policies:
          repeat: repeat
        nom_de_guerre: model
      interval:
        info: 'Time between an antenna''s gains, such as 60s. Default: the shortest that the archive
          and the signal to noise allow.'
        dtype: str
      amplitude:
        info: After the phases, solve for amplitudes too.
        dtype: bool
        default: false
      directions:
        info: Gains of their own, on top of the common ones, for so many of the sources that do most
          harm; or for the regions of a DS9 file. Each is kept only if the data call for it.
        dtype: str
      rounds:
        info: The most rounds of gains and imaging.
        dtype: int
        default: 10
      signed:
        info: Let the sky be negative too, as for absorption.
        dtype: bool
        default: false
      plain:
        info: 'uSARA as the paper states it: pixels only, and the noise''s threshold.'
        dtype: bool
        default: false
      reg-scale:
        info: Scales every threshold. Higher is smoother.
        dtype: float
        default: 1.0
      tolerance:
        info: Stop when a major cycle changes the model by less than this.
        dtype: float
        default: 0.004
      max-cycles:
        info: The most major cycles.
        dtype: int
        default: 40
      minor-iterations:
        info: Iterations with the PSF in each major cycle.
        dtype: int
        default: 100
      prox-tolerance:
        info: Leave the prox when a step changes it by less.
        dtype: float
        default: 0.0001
      prox-iterations:
        info: The most steps of the prox in each iteration.
        dtype: int
        default: 1
      size:
        info: 'Pixels a side; even. auto covers the primary beam to its first null, at the lowest
          frequency. Default: 256.'
        dtype: Union[int, str]
      cell:
        info: 'Pixel size, such as 4arcsec (also asec, mas, arcmin, deg; a bare number is arcsec).
          Default: a super-resolution of 1.5.'
        dtype: str
      centre:
        info: 'The image''s centre, such as ''12h01m53s -18d52m01s'', or in degrees ''180.47 -18.867''.
          Default: the phase centre.'
        dtype: str
      sensing:
        info: 'Sensing model: auto, mrop, crop, irop, gaussian, averaged, bda, subsampled, dirty,
          classical, or one that a plugin adds. Default: auto, which is averaged or mrop, whichever
          is smaller at a noise factor of 1.05 or at the size that you give.'
        dtype: str
      measurements:
        info: 'D, the complex numbers to keep for each band. Default: chosen by auto, or else the
          number of pixels.'
        dtype: int
      max-noise:
        info: Choose the smallest D whose noise factor is at most this.
        dtype: float
      quantise:
        info: 'Round each measurement to steps of this many of its standard deviations; 0 keeps floats.
          Default: 0.5, which adds 1% to the noise.'
        dtype: float
      projections:
        info: P, the projections of each batch.
        dtype: int
      modulations:
        info: M, the modulations of mrop; D = P × M.
        dtype: int
      modulation:
        info: 'How mrop sums batches. Dense, with --average 0, is the paper''s. Default: sparse.'
        dtype: str
        choices:
        - sparse
        - dense
      average:
        info: 'For mrop and averaged: join the samples of a baseline that lie within this many uv
          cells of each other; 0 for none. Default: 0.5.'
        dtype: float
      max-interval:
        info: 'No bin lasts longer, such as 60s, so that selfcal can solve for gains that often. Default:
          no limit.'
        dtype: str
      normalise-batches:
        info: 'For crop: scale each batch''s weights to equal noise, as the paper does.'
        dtype: bool
        default: false
      seed:
        info: 'Seed of the random numbers. Default: 0.'
        dtype: int
      weighting:
        info: 'Imaging weights. Default: briggs.'
        dtype: str
        choices:
        - briggs
        - uniform
        - natural
      robust:
        info: 'Briggs''s robustness. Default: 0.'
        dtype: float
      weight-grid:
        info: 'Count the density of samples in cells this many times narrower than a uv cell. Default:
          1.'
        dtype: int
      spw:
        info: Spectral windows and channels as in CASA, such as 0~3,5:10~50;60~63.
        dtype: str
      scan:
        info: Scans as in CASA, such as 1,3~7.
        dtype: str
      antenna:
        info: Antennas and baselines as in CASA, such as !A05 or ea01&ea02;ea03.
        dtype: str
      timerange:
        info: Times in UTC as in CASA, such as 2024/03/01/09:14:00~09:54:00 or >22:00:00. A ! in front
          leaves them out.
        dtype: str
      data-column:
        info: 'Column to read. Default: CORRECTED_DATA if it is there, else DATA.'
        dtype: str
      field:
        info: Field, by name or number. Needed if there are several. Fields with several centres,
          such as '*' or 2~24, are a mosaic.
        dtype: str
      uvrange:
        info: Baseline lengths as in CASA, such as 0~5km or >2klambda.
        dtype: str
      stokes:
        info: 'Stokes planes: I, IQUV, or any others of those, such as QU. Default: I; or to image
          an archive, all that it keeps.'
        dtype: str
      clip:
        info: 'Leave out samples that lie this many standard deviations from their neighbours in time
          and frequency; 6 is usual. Default: count them, and keep them.'
        dtype: float
      bands:
        info: 'Split the selected channels into this many sub-bands, each with its own measurements
          and image. Default: 1.'
        dtype: int
      threads:
        info: 'Threads to use. Default: all usable cores.'
        dtype: int
      memory:
        info: Budget for blocks and caches, such as 500MB.
        dtype: str
        default: 2GB
      scheduler:
        info: Address of a dask.distributed scheduler to run on.
        dtype: str
      overwrite:
        info: 'No effect: an earlier run''s files are replaced anyway.'
        dtype: bool
        default: false
    outputs:
      mfs-dirty:
        category: Hidden
        dtype: File
        implicit: ="{current.out}-MFS-dirty.fits"
        must_exist: false
        path_policies:
          remove_if_exists: true
      mfs-psf:
        category: Hidden
        dtype: File
        implicit: ="{current.out}-MFS-psf.fits"
        must_exist: false
        path_policies:
          remove_if_exists: true
      only-dirty:
        category: Hidden
        dtype: File
        implicit: ="{current.out}-dirty.fits"
        must_exist: false
        path_policies:
          remove_if_exists: true
      stem:
        category: Hidden
        dtype: str
        implicit: =IF(EXISTS(current.mfs-dirty) or EXISTS(current.mfs-psf), "{current.out}-MFS", current.out)
      band-stems:
        category: Hidden
        dtype: str
        implicit: =IF(current.stem == current.out, current.out, "{current.out}-[0-9][0-9][0-9][0-9]")
      letter:
        category: Hidden
        dtype: str
        implicit: =CASES(EXISTS("{current.stem}-dirty.fits"), "", EXISTS("{current.stem}-I-dirty.fits"),
          "-I", EXISTS("{current.stem}-Q-dirty.fits"), "-Q", EXISTS("{current.stem}-U-dirty.fits"),
          "-U", EXISTS("{current.stem}-V-dirty.fits"), "-V", "")
      letters:
        category: Hidden
        dtype: str
        implicit: =IF(current.letter == "", "", "-[IQUV]")
      dirty:
        info: The dirty image; MFS for several bands.
        dtype: File
        implicit: ="{current.stem}{current.letter}-dirty.fits"
        must_exist: true
      psf:
        info: The PSF; MFS for several bands.
        dtype: File
        implicit: ="{current.stem}-psf.fits"
        must_exist: true
      model:
        info: The model; MFS for several bands.
        dtype: File
        implicit: ="{current.stem}{current.letter}-model.fits"
        must_exist: true
      residual:
        info: The residual; MFS for several bands.
        dtype: File
        implicit: ="{current.stem}{current.letter}-residual.fits"
        must_exist: true
      image:
        info: The restored image; MFS for several bands.
        dtype: File
        implicit: ="{current.stem}{current.letter}-image.fits"
        must_exist: true
      noise:
        info: The local noise, but for a cube; MFS for several bands.
        dtype: File
        implicit: ="{current.stem}{current.letter}-noise.fits"
        must_exist: false
      continuum-image:
        info: The restored continuum of a cube, if it was taken out.
        dtype: File
        implicit: ="{current.out}-continuum{current.letter}-image.fits"
        must_exist: false
      models:
        info: The model of each band and Stokes plane, for predict.
        dtype: List[File]
        implicit: =GLOB("{current.band-stems}{current.letters}-model.fits")
        must_exist: true
      sources:
        info: Each band's points, as a source list in WSClean's format.
        dtype: List[File]
        implicit: =GLOB("{current.band-stems}-sources.txt")
        must_exist: false
      catalogue:
        info: The points with their errors, as a table for astropy, unless bands are solved alone.
        dtype: File
        implicit: ="{current.out}-sources.ecsv"
        must_exist: false
      outside:
        info: The models of the sources outside the image, if any were found.
        dtype: File
        implicit: ="{current.out}-outside.fits"
        must_exist: false
      pbcor:
        info: The restored image over the primary beam; MFS for several bands.
        dtype: File
        implicit: =IFSET(current.primary-beam, "{current.stem}{current.letter}-pbcor.fits")
        must_exist: true
      alpha:
        info: The spectral index, if the sky has two terms or more.
        dtype: File
        implicit: ="{current.out}-alpha.fits"
        must_exist: false
      polint:
        info: The polarised intensity, if Q and U are imaged; MFS for several bands.
        dtype: File
        implicit: ="{current.stem}-polint.fits"
        must_exist: false
      against-residual:
        info: The residual against the uncompressed data; MFS for several bands.
        dtype: File
        implicit: =IFSET(current.against, "{current.stem}{current.letter}-against.fits")
        must_exist: true
      summary:
        info: The summary picture.
        dtype: File
        implicit: =IF(current.no-picture, UNSET, "{current.out}-summary.png", UNSET)
        must_exist: true
      solved-gains:
        info: The gains, for image and export.
        dtype: File
        implicit: ="{current.out}-gains.npz"
        must_exist: true
      gains-table:
        info: The gains for CASA's applycal, if the archives are of one set.
        dtype: Directory
        implicit: ="{current.out}-gains.cal"
        must_exist: false
      gains-picture:
        info: The picture of the gains.
        dtype: File
        implicit: =IF(current.no-picture, UNSET, "{current.out}-gains.png", UNSET)
        must_exist: true
    management:
      wranglers:
        '^Warning: ':
        - SEVERITY:WARNING
        '^Error: (?P<cause>.*)':
        - ERROR:{cause}
  mrop.simulate:
    name: mrop_simulate
    info: Observe a sky with an array, and write a Measurement Set.
    command: mrop simulate
    inputs:
      sky:
        info: A FITS image in Jy/pixel, or galaxy, field, point or empty.
        dtype: str
        default: galaxy
      array:
        info: A table of ITRF positions, a Measurement Set, or vla-a, vla-b, vla-c, vla-d or meerkat-like.
        dtype: str
        default: vla-a
      size:
        info: 'Pixels a side; even. A FITS sky is resampled to it. Default: its own size, or 256.'
        dtype: Union[int, str]
      cell:
        info: 'Pixel size, such as 4arcsec (also asec, mas, arcmin, deg; a bare number is arcsec).
          Default: a super-resolution of 1.5.'
        dtype: str
      sky-size:
        info: 'Draw the sky this many pixels wide, in the middle of the image; even. Default: --size.'
        dtype: int
      sky-flux:
        info: Scale the sky's pixels to this sum, in Jy.
        dtype: float
      sources:
        info: Point sources to add, between the pixels, all over the image.
        dtype: int
        default: 0
      brightest:
        info: 'Flux of the brightest of --sources, in Jy. Default: 1.'
        dtype: float
      declination:
        info: 'Of the phase centre (J2000), such as -30deg or -30d15m00s; a bare number is degrees.
          Default: 40 for a northern array, -50 for a southern one.'
        dtype: str
      right-ascension:
        info: Of the phase centre, such as 12h30m00s; a bare number is degrees.
        dtype: str
        default: 180deg
      integrations:
        info: Integrations, centred on transit.
        dtype: int
        default: 360
      integration-time:
        info: Length of each, such as 8s (also min, h).
        dtype: str
        default: 60s
      frequency:
        info: Centre of the band, such as 1.4GHz; a bare number is Hz.
        dtype: str
        default: 1.4GHz
      channels:
        info: Channels.
        dtype: int
        default: 1
      channel-width:
        info: Width of each, such as 208kHz; a bare number is Hz.
        dtype: str
        default: 1MHz
      spectral-index:
        info: The sky's flux goes as frequency to this power.
        dtype: float
        default: 0.0
      index-spread:
        info: Scatter of the sources' spectral indices. The sky's own falls by this much where it
          is faint, and rises by as much at its peak.
        dtype: float
        default: 0.0
      polarised:
        info: 'Write four correlations of a polarised sky: points by up to 10%, and by up to 2% circularly,
          and its image by 20%.'
        dtype: bool
        default: false
      rotation-measure:
        info: The largest of a --polarised sky, of either sign, in rad/m².
        dtype: float
        default: 0.0
      feeds:
        info: The receivers' kind, which names the correlations.
        dtype: str
        choices:
        - linear
        - circular
        default: linear
      primary-beam:
        info: 'Observe through a primary beam: auto for the telescope''s own, or a FITS image or cube.'
        dtype: str
      noise:
        info: Complex standard deviation of a Stokes I visibility, in Jy; 0 for none.
        dtype: float
        default: 0.1
      dynamic-range:
        info: Exponentiate the sky, as the paper does, to this ratio of peak to faint emission.
        dtype: float
      weight-spread:
        info: Scatter in the natural logarithm of each antenna's and channel's weight. The noise follows
          the weights.
        dtype: float
        default: 0.0
      flagged:
        info: Fraction of samples to flag and fill with junk.
        dtype: float
        default: 0.0
      phase-error:
        info: Rms drift of each antenna's phase, such as 5deg; a bare number is degrees.
        dtype: str
        default: 0deg
      amplitude-error:
        info: Rms drift of each antenna's amplitude, such as 0.03 for 3%.
        dtype: float
        default: 0.0
      seed:
        info: 'Seed of the random numbers. Default: 0.'
        dtype: int
      threads:
        info: 'Threads to use. Default: all usable cores.'
        dtype: int
      overwrite:
        info: Replace the output if it exists.
        dtype: bool
        default: false
    outputs:
      out:
        info: The Measurement Set to write.
        dtype: MS
        must_exist: true
        required: true
      image-size:
        info: The size to image with.
        dtype: int
        required: false
      image-cell:
        info: The cell to image with.
        dtype: str
        required: false
    management:
      wranglers:
        '^Warning: ':
        - SEVERITY:WARNING
        ^Image it with +--size (\d+):
        - PARSE_OUTPUT:image-size:1:int
        ^Image it with .* --cell (\S+):
        - PARSE_OUTPUT:image-cell:1:str
        '^Error: (?P<cause>.*)':
        - ERROR:{cause}
