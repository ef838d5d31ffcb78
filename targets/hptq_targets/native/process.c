/* The files of a board that is a process, and its start. */
#include "hptq_board.h"

#include <stdio.h>

static FILE *input, *output;

int hptq_board_read(void *data, size_t size) { return fread(data, 1, size, input) != size; }

int hptq_board_write(const void *data, size_t size) {
  return fwrite(data, 1, size, output) != size;
}

int main(void) {
  int status;
  input = fopen("input.bin", "rb");
  output = fopen("output.bin", "wb");
  if (!input || !output) {
    perror("input.bin or output.bin");
    return 1;
  }
  hptq_board_clock();
  status = hptq_harness();
  return fclose(output) ? 1 : status;
}
