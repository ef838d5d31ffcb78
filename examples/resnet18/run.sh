#!/bin/sh
# From Hugging Face to a running package: run.sh CALIBRATION_PICTURES TEST_PICTURES [FOLDER]
set -eu
calibration=${1:?give a folder of a few hundred pictures to calibrate on}
pictures=${2:?give a folder of pictures to classify}
folder=${3:-build/resnet18}

python "$(dirname "$0")/export.py" "$folder/resnet18.onnx"
hptq compile "$folder/resnet18.onnx" -c "$calibration" --target host -o "$folder/package" \
    --resize crop --mean 0.485,0.456,0.406 --std 0.229,0.224,0.225
hptq run "$folder/package" -i "$pictures" --print-top 5 --print-time
hptq eval "$folder/package" --model "$folder/resnet18.onnx" -i "$pictures"
