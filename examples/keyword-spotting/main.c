/* Names the word in each clip. The clips come from the debugger's host, through semihosting;
   on a device, `next_clip` is where the microphone's features arrive. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "kws.h"

KWS_DEFINE_ARENA(arena);

static char words[KWS_OUTPUT0_COUNT][24];

static int read_words(void)
{
    FILE *file = fopen("words.txt", "r");
    int count = 0;
    if (!file) return 0;
    while (count < KWS_OUTPUT0_COUNT && fgets(words[count], sizeof words[0], file)) {
        words[count][strcspn(words[count], "\r\n")] = 0;
        ++count;
    }
    fclose(file);
    return count == KWS_OUTPUT0_COUNT;
}

static kws_input0_t quantize(float value, int channel)
{
    static const float scales[] = KWS_INPUT0_SCALES, offsets[] = KWS_INPUT0_OFFSETS;
    const int c = channel % KWS_INPUT0_SCALE_COUNT;
    const float code = floorf(ldexpf((value - offsets[c]) / scales[c], -KWS_INPUT0_EXPONENT) + 0.5f);
    return (kws_input0_t)fminf(fmaxf(code, KWS_INPUT0_MIN), KWS_INPUT0_MAX);
}

static float score(int word)
{
    static const float scales[] = KWS_OUTPUT0_SCALES, offsets[] = KWS_OUTPUT0_OFFSETS;
    const int c = word % KWS_OUTPUT0_SCALE_COUNT;
    return ldexpf(kws_output0(arena)[word], KWS_OUTPUT0_EXPONENT) * scales[c] + offsets[c];
}

/* The features go straight into the arena. */
static int next_clip(FILE *clips)
{
    for (int i = 0; i < KWS_INPUT0_COUNT; ++i) {
        float feature;
        if (fread(&feature, sizeof feature, 1, clips) != 1) return 0;
        kws_input0(arena)[i] = quantize(feature, i % KWS_INPUT0_CHANNELS);
    }
    return 1;
}

int main(void)
{
    FILE *clips = fopen("clips.bin", "rb");
    if (!clips || !read_words()) {
        printf("Give clips.bin, and words.txt with %d lines.\n", KWS_OUTPUT0_COUNT);
        return 1;
    }
    for (int clip = 0; next_clip(clips); ++clip) {
        int best = 0;
        kws_run(arena);
        for (int word = 1; word < KWS_OUTPUT0_COUNT; ++word) {
            if (score(word) > score(best)) best = word;
        }
        printf("clip %d: %s (%d%%)\n", clip, words[best], (int)(100 * score(best) + 0.5f));
    }
    return 0;
}
