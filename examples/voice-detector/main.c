/* Says when a voice starts and stops. The sound comes from the debugger's host, through
   semihosting; on a device, `next_window` is where the microphone's samples arrive. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "vad.h"

#if VAD_HOP > VAD_INPUT0_COUNT
#error "This firmware takes windows that touch or overlap."
#endif

VAD_DEFINE_ARENA(arena);
VAD_DEFINE_STATE(state);

static int16_t window[VAD_INPUT0_COUNT];

/* Leaves the file at its first sample, if it is a WAV file of one 16-bit channel at our rate. */
static int skip_header(FILE *file)
{
    struct { char name[4]; uint32_t bytes; } chunk;
    struct { uint16_t encoding, channels; uint32_t rate, speed; uint16_t frame, bits; } format = {0};
    if (fseek(file, 12, SEEK_SET)) return 0;
    while (fread(&chunk, sizeof chunk, 1, file) == 1) {
        const long next = ftell(file) + (long)(chunk.bytes + chunk.bytes % 2);
        if (!memcmp(chunk.name, "data", 4)) {
            return format.channels == 1 && format.bits == 16 && format.rate == VAD_SAMPLE_RATE;
        }
        if (!memcmp(chunk.name, "fmt ", 4) && fread(&format, sizeof format, 1, file) != 1) return 0;
        if (fseek(file, next, SEEK_SET)) return 0;
    }
    return 0;
}

/* Keeps the end of the last window, and reads `fresh` samples after it. */
static int next_window(FILE *file, size_t fresh)
{
    const size_t kept = VAD_INPUT0_COUNT - fresh;
    memmove(window, window + fresh, kept * sizeof window[0]);
    return fread(window + kept, sizeof window[0], fresh, file) == fresh;
}

static vad_input0_t quantize(float value, int channel)
{
    static const float scales[] = VAD_INPUT0_SCALES, offsets[] = VAD_INPUT0_OFFSETS;
    const int c = channel % VAD_INPUT0_SCALE_COUNT;
    const float code = floorf(ldexpf((value - offsets[c]) / scales[c], -VAD_INPUT0_EXPONENT) + 0.5f);
    return (vad_input0_t)fminf(fmaxf(code, VAD_INPUT0_MIN), VAD_INPUT0_MAX);
}

static float probability(void)
{
    static const float scales[] = VAD_OUTPUT0_SCALES, offsets[] = VAD_OUTPUT0_OFFSETS;
    return ldexpf(vad_output0(arena)[0], VAD_OUTPUT0_EXPONENT) * scales[0] + offsets[0];
}

int main(void)
{
    FILE *file = fopen("recording.wav", "rb");
    int speaking = 0;
    if (!file || !skip_header(file)) {
        printf("Give recording.wav, with one channel of 16 bits at %d Hz.\n", VAD_SAMPLE_RATE);
        return 1;
    }
    vad_reset(state);
    for (long step = 0; next_window(file, step ? VAD_HOP : VAD_INPUT0_COUNT); ++step) {
        for (int i = 0; i < VAD_INPUT0_COUNT; ++i) {
            vad_input0(arena)[i] = quantize(window[i] / 32768.0f, i % VAD_INPUT0_CHANNELS);
        }
        vad_step(arena, state);
        /* Two thresholds keep the answer from fluttering. */
        if (speaking ? probability() < 0.3f : probability() > 0.7f) {
            const long milliseconds = (long)(1000LL * step * VAD_HOP / VAD_SAMPLE_RATE);
            speaking = !speaking;
            printf("%ld ms: voice %s\n", milliseconds, speaking ? "starts" : "stops");
        }
    }
    return 0;
}
