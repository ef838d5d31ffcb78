/* The least start-up code for a Cortex-M. A vendor's own does as well. */
#include <stdio.h>
#include <string.h>
#include <unistd.h>

extern char data_image[], data_begin[], data_end[], bss_begin[], bss_end[], stack_top[];

int main(void);
void initialise_monitor_handles(void); /* newlib's, for semihosting */

void reset(void)
{
    int status;
    memcpy(data_begin, data_image, (size_t)(data_end - data_begin));
    memset(bss_begin, 0, (size_t)(bss_end - bss_begin));
    initialise_monitor_handles();
    status = main();
    fflush(stdout);
    _exit(status);
}

static void fault(void) { _exit(2); }

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
