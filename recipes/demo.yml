# stimela run recipes/demo.yml
_include: (mrop_plugin.cabs)mrop.yml

opts:
  backend:
    select: native

demo:
  info: Simulate a radio galaxy with the VLA, compress it with MROP, and image the archive.
  inputs:
    dir:
      info: Folder for the files, which replace an earlier run's.
      dtype: str
      default: stimela-demo
    size:
      info: Pixels a side.
      dtype: int
      default: 128
    integrations:
      info: Integrations of 30 s.
      dtype: int
      default: 720
  steps:
    simulate:
      cab: mrop.simulate
      params:
        out: "{recipe.dir}/demo.ms"
        size: =recipe.size
        integrations: =recipe.integrations
        integration-time: 30s
        overwrite: true
    compress:
      cab: mrop.compress
      params:
        ms: =steps.simulate.out
        out: "{recipe.dir}/demo.mrop"
        size: =steps.simulate.image-size
        cell: =steps.simulate.image-cell
        sensing: mrop
        max-noise: 1.2
        overwrite: true
    image:
      cab: mrop.image
      params:
        inputs: =steps.compress.out
        out: "{recipe.dir}/demo"
