# The fields are those of costa.datasets.catalogue.DataSet. NAME.json, where present, lists
# the set's files with their SHA-256.
BSD400:
  role: training
  count: 400
  terms: &berkeley non-commercial research and education
  url: &bsds500 https://github.com/BIDS/BSDS500/archive/a04b7c6c3a9f0ace74bf205c72a43d32e1c72722.zip
  folder: images/(train|test)
  skip: (^|/)val/
BSD32:
  role: validation
  count: 32
  terms: *berkeley
  url: *bsds500
  folder: images/val
  skip: (^|/)(train|test)/
CID22:
  role: training
  count: 209
  terms: CC BY-SA 4.0
  url: https://github.com/imazen/codec-corpus/archive/55decfe.zip
GB82:
  role: training
  count: 25
  terms: CC0
  url: https://github.com/gianni-rosato/gb82-image-set/archive/502f9f9.zip
CBSD68:
  role: test
  count: 68
  terms: *berkeley
  url: &gspnp https://github.com/samuro95/GSPnP/archive/5320a89d0c2d8d2b511dec3514339736198a255d.zip
CBSD10:
  role: test
  count: 10
  terms: *berkeley
  url: *gspnp
set3c:
  role: test
  count: 3
  url: *gspnp
General100:
  role: test
  count: 100
  by_hand: download General-100 from https://mmlab.ie.cuhk.edu.hk/projects/FSRCNN.html
DIV2K:
  role: training
  count: 800
  url: https://data.vision.ee.ethz.ch/cvl/DIV2K/DIV2K_train_HR.zip
  folder: DIV2K_train_HR
  skip: DIV2K_(valid|test|train_LR)|\dx\d[a-z]?\.png$
Waterloo:
  role: training
  count: 4744
  by_hand: >-
    download https://ivc.uwaterloo.ca/database/WaterlooExploration/exploration_database_and_code.rar
    and unpack it with `unrar x`
  folder: pristine_images
  skip: distort\w*/
Flickr2K:
  role: training
  count: 2650
  url: https://cv.snu.ac.kr/research/EDSR/Flickr2K.tar
  folder: Flickr2K_HR
  skip: Flickr2K_LR|\dx\d\.png$
kernels:
  role: kernels
  count: 2
  url: *gspnp
